/* Readers and writers. */
#include "../test.h"

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
static volatile int first, second;

THREAD(work) {
    for (int i = 0; i < 3; i++) {
        if (id % 2) {
            pthread_rwlock_wrlock(&lock);
            first++, sched_yield(), second++;
        } else {
            pthread_rwlock_rdlock(&lock);
            sched_yield();
            CHECK(first == second);
            printf("%ld sees %d\n", id, first);
        }
        pthread_rwlock_unlock(&lock);
    }
}

int main(void) { run_threads(work, 4); }
