/* Rounds at a barrier. */
#include "../test.h"

static pthread_barrier_t barrier;
static _Atomic int arrived;

THREAD(work) {
    for (int round = 1; round <= 3; round++) {
        arrived++;
        if (pthread_barrier_wait(&barrier) == PTHREAD_BARRIER_SERIAL_THREAD)
            printf("%ld was last\n", id);
        CHECK(arrived >= 3 * round);
    }
}

int main(void) {
    pthread_barrier_init(&barrier, NULL, 3);
    run_threads(work, 3);
}
