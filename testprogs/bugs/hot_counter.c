/* A lost update in a loop of a million rounds, on the heap. preemptions: 1 */
#include "../test.h"

static volatile long *total;

THREAD(count_up) {
    for (int i = 0; i < 1000000; i++) {
#ifdef FIXED
        __atomic_fetch_add(total, 1, __ATOMIC_RELAXED);
#else
        *total += 1; /* racing */
#endif
    }
}

int main(void) {
    total = calloc(1, sizeof *total);
    run_threads(count_up, 2);
    return *total != 2000000;
}
