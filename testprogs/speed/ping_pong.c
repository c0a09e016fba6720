/* Threads that only hand over, round a ring. The arguments are the rounds, and the threads if those are not two. */
#include "../test.h"

static long rounds, threads = 2;
static sem_t *turns;

THREAD(player) {
    for (long round = 0; round < rounds; round++) {
        sem_wait(&turns[id]);
        sem_post(&turns[(id + 1) % threads]);
    }
}

int main(int count, char **words) {
    rounds = atol(words[1]);
    threads = count > 2 ? atol(words[2]) : threads;
    turns = calloc(threads, sizeof *turns);
    for (long id = 0; id < threads; id++)
        sem_init(&turns[id], 0, id == 0);
    run_threads(player, threads);
}
