/* A ring buffer's writer moves its index before it fills the slot, seen only after a wrap. preemptions: 3 */
#include "../test.h"

static volatile int slots[2];
static _Atomic int written, taken;

THREAD(produce_or_consume) {
    for (int i = 1; i <= 4; i++) {
        while (id == 0 ? written - taken == 2 : written == taken) /* racing */
            sched_yield();
        if (id == 0) {
            BUG(if (i == 4) written = i); /* racing */
            slots[i % 2] = i; /* racing */
            written = i;
        } else {
            CHECK(slots[i % 2] == i); /* racing */
            taken = i;
        }
    }
}

int main(void) { run_threads(produce_or_consume, 2); }
