/* Each of four threads prints how much its block count grows over 100, 200 and 300 rounds. */
#include "../test.h"

unsigned long prep_gdb_block_count(void);

static volatile long sink;

static unsigned long blocks_for(long rounds) {
    unsigned long before = prep_gdb_block_count();
    for (volatile long i = 0; i < rounds; i++)
        sink = i;
    return prep_gdb_block_count() - before;
}

THREAD(measure) {
    unsigned long counts[3];
    for (int i = 0; i < 3; i++)
        counts[i] = blocks_for(100 * (i + 1));
    printf("%lu %lu %lu\n", counts[0], counts[1], counts[2]);
}

int main(void) { run_threads(measure, 4); }
