/* A priority-inheriting mutex: contended, tried and timed. */
#include "../test.h"

static pthread_mutex_t lock;
static int inside;

THREAD(work) {
    for (int i = 0; i < 3; i++) {
        CHECK(pthread_mutex_lock(&lock) == 0 && inside++ == 0);
        sched_yield();
        printf("%ld", id);
        inside--;
        CHECK(pthread_mutex_unlock(&lock) == 0);
    }
}

THREAD(give_up) {
    struct timespec at = in_ms(CLOCK_REALTIME, 5);
    CHECK(pthread_mutex_trylock(&lock) == EBUSY && pthread_mutex_timedlock(&lock, &at) == ETIMEDOUT);
}

int main(void) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT);
    pthread_mutex_init(&lock, &attributes);
    run_threads(work, 3);
    pthread_mutex_lock(&lock);
    run_threads(give_up, 1);
    CHECK(pthread_mutex_unlock(&lock) == 0);
}
