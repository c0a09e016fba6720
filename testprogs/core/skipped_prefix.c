/* A loop with glibc's idiom for a process that may have one thread: a jump over a `lock` prefix. */
#include "../test.h"

int counter, has_threads = 1;

THREAD(worker) {
    for (int i = 0; i < 200; i++)
        __asm__ volatile("cmpl $0, %1; je 1f; lock; 1: incl %0" : "+m"(counter) : "m"(has_threads));
}

int main(void) {
    run_threads(worker, 2);
    CHECK(counter == 400);
}
