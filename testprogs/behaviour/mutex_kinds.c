/* Normal, recursive, error-checking and adaptive mutexes, and trylock. */
#include "../test.h"

static pthread_mutex_t locks[4];

THREAD(work) {
    for (int i = 0; i < 4; i++) {
        if (pthread_mutex_trylock(&locks[i]) == EBUSY)
            pthread_mutex_lock(&locks[i]);
        if (i == 1)
            CHECK(pthread_mutex_lock(&locks[i]) == 0 && pthread_mutex_unlock(&locks[i]) == 0);
        if (i == 2)
            CHECK(pthread_mutex_lock(&locks[i]) == EDEADLK);
        sched_yield();
        printf("%ld holds %d\n", id, i);
        CHECK(pthread_mutex_unlock(&locks[i]) == 0);
    }
}

int main(void) {
    int kinds[] = {PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_RECURSIVE, PTHREAD_MUTEX_ERRORCHECK, PTHREAD_MUTEX_ADAPTIVE_NP};
    for (int i = 0; i < 4; i++) {
        pthread_mutexattr_t attributes;
        pthread_mutexattr_init(&attributes);
        pthread_mutexattr_settype(&attributes, kinds[i]);
        pthread_mutex_init(&locks[i], &attributes);
    }
    run_threads(work, 3);
}
