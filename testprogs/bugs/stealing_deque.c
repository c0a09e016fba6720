/* The owner of a work-stealing deque takes the last task without racing the thief for it. preemptions: 2 */
#include "../test.h"

static _Atomic long head, tail = 3;
static _Atomic int done[3];

static int claim(long index) { return __atomic_compare_exchange_n((long *)&head, &index, index + 1, 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST); } /* racing */

static long take(void) {
    long last = --tail, first = head; /* racing */
    if (first < last)
        return last;
    int won = first == last;
    FIX(won = won && claim(first));
    BUG(if (won) head = first + 1); /* racing */
    tail = last + 1;
    return won ? last : -1;
}

static long steal(void) {
    long first = head; /* racing */
    return first < tail && claim(first) ? first : -1; /* racing */
}

THREAD(work) {
    for (int i = 0; i < 3; i++) {
        long task = id == 0 ? take() : steal();
        CHECK(task < 0 || done[task]++ == 0);
    }
}

int main(void) { run_threads(work, 2); }
