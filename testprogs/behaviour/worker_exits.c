/* A worker ends the process while others are busy. expect: 7 */
#include "../test.h"

THREAD(work) {
    for (int i = 0;; i++) {
        printf("%ld", id);
        if (id == 1 && i == 3)
            exit(7);
        sched_yield();
    }
}

int main(void) { run_threads(work, 3); }
