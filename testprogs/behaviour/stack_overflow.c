/* A thread runs off its stack. expect: 139 */
#include "../test.h"

static volatile int deeper = 1;

__attribute__((noinline)) static int recurse(int depth) {
    volatile char frame[20000];
    frame[0] = depth;
    return deeper ? recurse(depth + 1) + frame[0] : 0;
}

THREAD(work) { recurse(0); }

int main(void) { run_threads(work, 1); }
