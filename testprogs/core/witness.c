/* Three busy threads log which of them ran after which. Arguments: how many changes to log, or 0 and milliseconds. */
#include "../test.h"

static _Atomic long state;
static _Atomic int stop;
static char order[1 << 16];
static long wanted;

THREAD(watch) {
    /* The low byte of the state is the last thread, and the rest is the length of the log. */
    for (long seen; (seen = state) >> 8 < wanted && !stop;)
        if ((seen & 255) != id + 2 && __atomic_compare_exchange_n((long *)&state, &seen, (seen | 255) + 1 + id + 2, 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST))
            order[seen >> 8] = '2' + id;
}

int main(int argc, char **argv) {
    wanted = argc > 2 ? (long)sizeof order - 1 : atol(argv[1]);
    pthread_t threads[] = {spawn(watch, 0), spawn(watch, 1), spawn(watch, 2)};
    if (argc > 2)
        usleep(1000 * atol(argv[2])), stop = 1;
    for (int i = 0; i < 3; i++)
        join(threads[i]);
    puts(order);
}
