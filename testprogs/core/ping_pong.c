/* Threads hand a turn round a ring. Arguments: turns in all, threads. */
#include "../test.h"

static sem_t turns[1024];
static long count, threads;

THREAD(pass_on) {
    for (long turn = id; turn < count; turn += threads) {
        sem_wait(&turns[id]);
        sem_post(&turns[(id + 1) % threads]); /* mark: post */
    }
}

int main(int argc, char **argv) {
    count = atol(argv[1]), threads = argc > 2 ? atol(argv[2]) : 2;
    CHECK(threads > 0 && threads <= 1024);
    for (long id = 0; id < threads; id++)
        sem_init(&turns[id], 0, id == 0);
    run_threads(pass_on, threads);
    printf("%ld turns\n", count);
}
