/* On one processor, real-time threads run and are woken in order of priority. Without the right to it, the request fails. */
#include "../test.h"

static sem_t gate;
static volatile long order;

THREAD(pass_gate) {
    sem_wait(&gate);
    order = order * 10 + id;
}

static pthread_t spawn_at(int priority) {
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    pthread_attr_setinheritsched(&attributes, PTHREAD_EXPLICIT_SCHED);
    pthread_attr_setschedpolicy(&attributes, SCHED_FIFO);
    pthread_attr_setschedparam(&attributes, &(struct sched_param){priority});
    CHECK(pthread_create(&thread, &attributes, pass_gate, (void *)(long)priority) == 0);
    return thread;
}

int main(void) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    CHECK(sched_setaffinity(0, sizeof one, &one) == 0 && sem_init(&gate, 0, 0) == 0);
    if (sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){1}) != 0) {
        CHECK(errno == EPERM);
        return reap(FORK(puts("this user has no real-time priorities")));
    }
    pthread_t low = spawn_at(2), high = spawn_at(3);
    CHECK(sem_post(&gate) == 0 && order == 3);
    CHECK(sem_post(&gate) == 0 && order == 32);
    join(low);
    join(high);
}
