/* Programs that trust a sleep to order their threads. The argument chooses one. */
#include "../test.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static sem_t ready;
static volatile int done, stop;
static volatile long counter;

THREAD(work) {
    for (int round = 0; round < 30; round++)
        pthread_mutex_lock(&lock), pthread_mutex_unlock(&lock);
    done = 1;
}

THREAD(post_late) { sleep(2), sem_post(&ready); }

THREAD(tick) {
    while (!stop)
        usleep(50000);
}

THREAD(add_after) { usleep(id), counter = counter + 1; }

int main(int argc, char **argv) {
    const char *mode = argv[argc - 1];
    if (!strcmp(mode, "time-out")) {
        pthread_t late = spawn(post_late, sem_init(&ready, 0, 0));
        struct timespec limit = in_ms(CLOCK_REALTIME, 1000);
        int result = sem_timedwait(&ready, &limit); /* mark: wait */
        CHECK(result < 0), join(late);
    } else if (!strcmp(mode, "two-ways")) {
        /* An update is lost if the second thread is 0.02 s late, or if the first is 1 s late. */
        pthread_t threads[] = {spawn(add_after, 0), spawn(add_after, 980000), spawn(add_after, 1000000)};
        for (int index = 0; index < 3; index++)
            join(threads[index]);
        CHECK(counter == 3);
    } else {
        /* With the ticker, many short delays could add up to the whole sleep. */
        pthread_t worker = spawn(work, 0), ticker = spawn(strcmp(mode, "ticker") ? work : tick, 0);
        usleep(!strcmp(mode, "short") ? 30000 : 1000000);
        CHECK(done);
        stop = 1, join(worker), join(ticker);
    }
}
