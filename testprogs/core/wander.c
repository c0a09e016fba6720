/* Threads mix a shared state without a lock, so that no two places of a run look alike. The last argument is
 * the number of rounds between two milestones, each of which reads a byte of the file that is named before that. */
#include "../test.h"

#ifdef EQUIPPED
#include "equipment.h"
#else
#define equip()
#define use_equipment(byte) 0
#define put_away()
#endif

unsigned long state[8];
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long rounds;
static int input;

__attribute__((noinline)) void milestone(long id) {
    unsigned char byte = 0;
    CHECK(read(input, &byte, 1) == 1);
    state[7] += id + byte; /* mark: milestone */
}

static __attribute__((noinline)) unsigned long descend(unsigned long value, int depth) {
    return depth ? descend(value * 31 + state[depth], depth - 1) ^ value : value;
}

THREAD(mix) {
    volatile double mean = 1;
    for (int part = 0; part < 6; part++) {
        for (long round = 0; round < rounds; round++) {
            state[round % 6] = state[(round + 1) % 6] * 33 + round + id; /* mark: mix */
            mean = mean / 2 + id;
        }
        pthread_mutex_lock(&lock);
        state[6] = descend(state[6], 5) + mean + use_equipment(state[0]);
        printf("%ld %lx\n", id, state[6]), fflush(stdout);
        pthread_mutex_unlock(&lock);
        milestone(id);
    }
}

int main(int argc, char **argv) {
    rounds = atol(argv[argc - 1]);
    input = open(argv[argc - 2], O_RDONLY);
    equip();
    run_threads(mix, 3);
    put_away();
    printf("%lx\n", state[7]); /* mark: last */
}
