/* Three threads print numbered lines. Argument: how many each. */
#include "../test.h"

static long lines;

THREAD(chat) {
    for (long line = 0; line < lines; line++)
        dprintf(1, "%ld: %ld\n", id, line), sched_yield();
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    lines = atol(argv[1]);
    run_threads(chat, 3);
}
