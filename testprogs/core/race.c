/* Threads add to a counter with no lock. Arguments: iterations, threads. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

static volatile long counter;
static volatile unsigned long order;
static long iterations = 2000000;

static void *work(void *id) {
    for (long i = 0; i < iterations; i++) {
        long seen = counter; /* mark: load */
        order = order * 31 + (unsigned long)id;
        counter = seen + 1; /* mark: store */
    }
    return NULL;
}

int main(int argc, char **argv) {
    static pthread_t threads[1024];
    long count = argc > 2 ? atol(argv[2]) : 4;
    if (argc > 1)
        iterations = atol(argv[1]);
    for (long i = 0; i < count; i++)
        pthread_create(&threads[i], NULL, work, (void *)(i + 1));
    for (long i = 0; i < count; i++)
        pthread_join(threads[i], NULL);
    printf("counter %ld of %ld, order %lx\n", counter, count * iterations, order); /* mark: print */
    return 0;
}
