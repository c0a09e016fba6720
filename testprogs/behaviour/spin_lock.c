/* A spin lock whose holder gives up the processor. */
#include "../test.h"

static pthread_spinlock_t lock;

THREAD(work) {
    for (int i = 0; i < 2; i++) {
        pthread_spin_lock(&lock);
        sched_yield();
        printf("%ld", id);
        pthread_spin_unlock(&lock);
    }
}

int main(void) {
    pthread_spin_init(&lock, PTHREAD_PROCESS_PRIVATE);
    run_threads(work, 3);
}
