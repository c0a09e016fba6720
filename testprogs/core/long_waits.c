/* One rare bug in a run that switches a thousand times whatever the schedule. The argument chooses how threads wait. */
#include "../test.h"

static pthread_barrier_t barrier;
static _Atomic long arrivals, head, tail;
static volatile int ring[16];

THREAD(meet) {
    for (long round = 1; round <= 150; round++) {
        if (id == 2 && round == 120) {
            long seen = arrivals;
            arrivals = seen + 1; /* mark: barrier */
        } else {
            arrivals++;
        }
        pthread_barrier_wait(&barrier);
        CHECK(arrivals >= 6 * round);
    }
}

THREAD(pass_on) {
    for (int number = 0; number < 10000; number++) {
        while (id ? head == tail : head - tail == 16)
            sched_yield();
        if (id) {
            CHECK(ring[tail % 16] == number), tail++;
        } else if (number == 7000) {
            long early = head++;
            ring[early % 16] = number; /* mark: yield */
        } else {
            ring[head % 16] = number, head++;
        }
    }
}

int main(int argc, char **argv) {
    pthread_barrier_init(&barrier, NULL, 6);
    if (!strcmp(argv[argc - 1], "barrier"))
        run_threads(meet, 6);
    else
        run_threads(pass_on, 2);
}
