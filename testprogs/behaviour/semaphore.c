/* A semaphore lets two threads in at a time. */
#include "../test.h"

static sem_t seats;
static _Atomic int seated;

THREAD(work) {
    sem_wait(&seats);
    CHECK(++seated <= 2);
    sched_yield();
    printf("%ld", id);
    seated--;
    sem_post(&seats);
}

int main(void) {
    sem_init(&seats, 0, 2);
    run_threads(work, 5);
}
