/* Correct programs that a careless search would fail. The argument chooses one. */
#include "../test.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t finished = PTHREAD_COND_INITIALIZER;
static volatile int done, stop, taken, retries;
static struct {
    long rounds;
} *progress;

THREAD(work) {
    /* It repeats itself everywhere but on the heap. */
    for (progress->rounds = 0; progress->rounds < 350; progress->rounds++)
        pthread_mutex_lock(&lock), pthread_mutex_unlock(&lock);
    usleep(20000);
    pthread_mutex_lock(&lock);
    done = 1;
    pthread_cond_signal(&finished);
    pthread_mutex_unlock(&lock);
}

THREAD(watchdog) { sleep(30), abort(); }

THREAD(busy) {
    for (volatile unsigned long hash = 1; !stop;)
        hash = hash * 31 + 7;
}

THREAD(contend) {
    for (int round = 0; round < 20; round++) {
        while (__sync_lock_test_and_set(&taken, 1))
            id ? (void)sleep(0) : (void)__sync_fetch_and_add(&retries, 1);
        progress[1].rounds++;
        __sync_lock_release(&taken);
    }
}

THREAD(back_off) {
    for (int round = 0; round < 200; round++) {
        for (volatile long tries = 0; __sync_lock_test_and_set(&taken, 1);)
            if (++tries > 100)
                usleep(0);
        progress[1].rounds++;
        __sync_lock_release(&taken);
    }
}

int main(int argc, char **argv) {
    progress = calloc(2, sizeof *progress);
    pthread_t worker = spawn(work, argc);
    struct timespec limit = in_ms(CLOCK_REALTIME, 5000);
    if (!strcmp(argv[1], "timed-wait")) {
        pthread_mutex_lock(&lock);
        while (!done)
            CHECK(pthread_cond_timedwait(&finished, &lock, &limit) == 0);
        pthread_mutex_unlock(&lock);
    } else if (!strcmp(argv[1], "watchdog")) {
        alarm(60), spawn(watchdog, 0);
    } else if (!strcmp(argv[1], "polling")) {
        for (int tries = 0; !done; tries++)
            CHECK(tries < 500), usleep(10000);
    } else if (!strcmp(argv[1], "clock")) {
        for (long began = now_us(); !done;)
            CHECK(now_us() - began < 5000000);
    } else if (!strcmp(argv[1], "spin")) {
        for (volatile long rounds = 0; !done; rounds++) {
        }
    } else if (!strcmp(argv[1], "spin-lock")) {
        run_threads(contend, 3);
        CHECK(progress[1].rounds == 60);
    } else if (!strcmp(argv[1], "backs-off")) {
        run_threads(back_off, 3);
        CHECK(progress[1].rounds == 600);
    } else if (!strcmp(argv[1], "harness")) {
        /* As a test runner does, which warns of a test that has taken a minute. */
        pthread_mutex_lock(&lock);
        while (!done)
            limit = in_ms(CLOCK_REALTIME, 60000), pthread_cond_timedwait(&finished, &lock, &limit);
        pthread_mutex_unlock(&lock);
    } else {
        pthread_t spinner = spawn(busy, 0);
        sleep(4), stop = 1;
        join(spinner);
    }
    join(worker);
}
