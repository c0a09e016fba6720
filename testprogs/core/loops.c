/* Loops of a stock binary, with no call in them. The argument chooses one. */
#include "../test.h"

static volatile long counter;
static volatile int rung;

THREAD(add) {
    for (long round = 0; round < id; round++)
        counter = (counter + 1) % 1000000007; /* mark: update */
}

static void ring(int number) { rung = number; }

int main(int argc, char **argv) {
    long rounds = argc > 2 ? atol(argv[2]) : 1000;
    if (!strcmp(argv[1], "race")) {
        pthread_t threads[4];
        for (int i = 0; i < 4; i++)
            threads[i] = spawn(add, rounds);
        for (int i = 0; i < 4; i++)
            join(threads[i]);
    } else {
        signal(SIGALRM, ring), ualarm(20000, 0);
        while (!rung)
            counter = counter * 3 + 1;
    }
    printf("%ld\n", counter); /* mark: print */
}
