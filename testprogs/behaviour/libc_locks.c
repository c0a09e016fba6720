/* The locks inside stdio and malloc. */
#include "../test.h"

THREAD(work) {
    for (int i = 0; i < 4; i++) {
        void *block = malloc(5000 * (id + 1));
        flockfile(stdout);
        printf("%ld has ", id);
        sched_yield();
        printf("%p\n", block);
        funlockfile(stdout);
        free(block);
    }
}

int main(void) { run_threads(work, 3); }
