/* Threads are cancelled in a condition wait, a read, a sleep and a loop. */
#include "../test.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static int ends[2];

static void clean_up(void *id) {
    printf("%ld cleans up\n", (long)id);
    if (id == 0)
        pthread_mutex_unlock(&lock);
}

THREAD(wait_for_ever) {
    char byte;
    pthread_cleanup_push(clean_up, (void *)id);
    if (id == 0)
        for (pthread_mutex_lock(&lock);;)
            pthread_cond_wait(&never, &lock);
    if (id == 1)
        CHECK(read(ends[0], &byte, 1) == 99);
    if (id == 2)
        sleep(1000);
    for (;;)
        pthread_testcancel(), sched_yield();
    pthread_cleanup_pop(0);
}

int main(void) {
    CHECK(pipe(ends) == 0);
    pthread_t threads[4];
    for (long id = 0; id < 4; id++)
        threads[id] = spawn(wait_for_ever, id);
    usleep(1000);
    for (int i = 0; i < 4; i++) {
        void *result;
        pthread_cancel(threads[i]);
        CHECK(pthread_join(threads[i], &result) == 0 && result == PTHREAD_CANCELED);
    }
}
