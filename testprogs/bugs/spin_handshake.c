/* Each side raises its flag and spins until the other's is down: a livelock. preemptions: 1 */
#include "../test.h"

static volatile int wants[2];

THREAD(enter) {
    wants[id] = 1; /* racing */
    while (wants[!id]) { /* racing */
        FIX(id ? (wants[id] = 0, sched_yield(), wants[id] = !wants[!id]) : 0);
    }
    wants[id] = 0;
}

int main(void) { run_threads(enter, 2); }
