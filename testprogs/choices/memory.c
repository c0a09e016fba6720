/* A store and then a load, with no fence between them. */
#include "choices.h"
#include <linux/membarrier.h>

enum { ROUNDS = 100 };
static int arrived, wants[2][ROUNDS], went[2][ROUNDS];

/* Lets two threads begin a round together. */
static void meet(int round) {
    __atomic_add_fetch(&arrived, 1, __ATOMIC_SEQ_CST);
    while (LOAD(arrived) < 2 * (round + 1))
        ;
}

static void at_most_one_goes(void *(*start)(void *)) {
    run_threads(start, 2);
    for (int round = 0; round < ROUNDS; round++)
        CHECK(went[0][round] + went[1][round] < 2);
}

THREAD(contend) {
    for (int round = 0; round < ROUNDS; round++) {
        meet(round);
        STORE(wants[id][round], 1);
        FIX(FENCE());
        went[id][round] = !LOAD(wants[!id][round]);
    }
}

static void dekker(void) { at_most_one_goes(contend); }

/* Thread 0 has no fence even when it is corrected: the other one fences both. */
THREAD(contend_unevenly) {
    for (int round = 0; round < ROUNDS; round++) {
        meet(round);
        STORE(wants[id][round], 1);
        BUG(if (id == 1) FENCE());
        FIX(if (id == 1) CHECK(syscall(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED, 0) == 0));
        went[id][round] = !LOAD(wants[!id][round]);
    }
}

static void uneven(void) {
    CHECK(syscall(SYS_membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED, 0) == 0);
    at_most_one_goes(contend_unevenly);
}

static int *published, *protected, nodes[2] = {1, 1};

THREAD(read_or_retire) {
    if (id == 0) {
        int *node = LOAD(published);
        STORE(protected, node);
        FIX(FENCE());
        if (LOAD(published) == node)
            CHECK(LOAD(*node) == 1);
    } else {
        int *old = __atomic_exchange_n(&published, &nodes[1], __ATOMIC_SEQ_CST);
        if (LOAD(protected) != old)
            STORE(*old, 0);
    }
}

static void hazard(void) {
    published = &nodes[0];
    run_threads(read_or_retire, 2);
}

static int top, bottom = 2, taken[2];

/* The owner of a deque with two tasks pops one, and a thief steals all that it can. */
THREAD(pop_or_steal) {
    int first = 0;
    if (id == 0) {
        STORE(bottom, 1);
        FIX(FENCE());
        first = LOAD(top);
        if (first < 1 || (first == 1 && __sync_bool_compare_and_swap(&top, 1, 2)))
            __sync_fetch_and_add(&taken[1], 1);
        return;
    }
    while (first = LOAD(top), FENCE(), first < LOAD(bottom))
        if (__sync_bool_compare_and_swap(&top, first, first + 1))
            __sync_fetch_and_add(&taken[first], 1);
}

static void deque(void) {
    run_threads(pop_or_steal, 2);
    CHECK(taken[1] == 1);
}

int main(int count, char **words) {
    TEST(dekker);
    TEST(uneven);
    TEST(hazard);
    TEST(deque);
    return 2;
}
