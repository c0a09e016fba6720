/* Each owner of a robust mutex dies holding it, with and without priority inheritance. */
#include "../test.h"

static pthread_mutex_t lock;
static int deaths;

THREAD(die_holding) {
    int result = pthread_mutex_lock(&lock);
    if (result == EOWNERDEAD) {
        deaths++;
        pthread_mutex_consistent(&lock);
    }
    sched_yield();
    printf("%ld got %d\n", id, result);
}

int main(void) {
    for (int inherit = 0; inherit < 2; inherit++) {
        pthread_mutexattr_t attributes;
        pthread_mutexattr_init(&attributes);
        pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
        pthread_mutexattr_setprotocol(&attributes, inherit ? PTHREAD_PRIO_INHERIT : PTHREAD_PRIO_NONE);
        pthread_mutex_init(&lock, &attributes);
        run_threads(die_holding, 3);
    }
    CHECK(deaths == 4);
}
