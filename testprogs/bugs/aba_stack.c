/* A lock-free stack whose top changes and changes back. preemptions: 1 */
#include "../test.h"

static volatile int below[4] = {0, 0, 1, 2};
static _Atomic int taken[4];
/* The low byte is the top node. The rest counts changes, once the bug is fixed. */
static _Atomic unsigned top = 3;

static unsigned successor(unsigned old, int node) {
    BUG(old = 0xffffff00);
    return (old | 255) + 1 + node;
}

static int pop(void) {
    unsigned old = top; /* racing */
    while ((old & 255) && !__atomic_compare_exchange_n((unsigned *)&top, &old, successor(old, below[old & 255]), 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST)) { /* racing */
    }
    CHECK(!(old & 255) || taken[old & 255]++ == 0);
    return old & 255;
}

static void push(int node) {
    taken[node]--;
    for (unsigned old = top;;) { /* racing */ /* racing */
        below[node] = old & 255; /* racing */
        if (__atomic_compare_exchange_n((unsigned *)&top, &old, successor(old, node), 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST)) /* racing */
            return;
    }
}

THREAD(shuffle) {
    int first = pop();
    if (id == 1)
        pop(), push(first);
}

int main(void) {
    run_threads(shuffle, 2);
    while (pop()) {
    }
}
