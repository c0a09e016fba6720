/* Four threads take this many steps in all: atomic additions, spread over a table. */
#include "../test.h"

static long steps, table[4096];

THREAD(add) {
    for (long step = 0; step < steps / 4; step++)
        __atomic_fetch_add(&table[step % 4096], 1, __ATOMIC_RELAXED);
}

int main(int argc, char **argv) {
    steps = atol(argv[argc - 1]);
    run_threads(add, 4);
}
