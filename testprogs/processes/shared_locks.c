/* Processes meet at a mutex, one that inherits priority, a condition and a semaphore. */
#include "../test.h"

static struct {
    pthread_mutex_t plain, inheriting;
    pthread_cond_t changed;
    sem_t done;
    int arrived;
} *all;

static void work(int id) {
    pthread_mutex_lock(&all->inheriting);
    sched_yield();
    CHECK(dprintf(1, "%d\n", id) > 0);
    CHECK(pthread_mutex_unlock(&all->inheriting) == 0);
    pthread_mutex_lock(&all->plain);
    all->arrived++;
    pthread_cond_broadcast(&all->changed);
    while (all->arrived < 3)
        pthread_cond_wait(&all->changed, &all->plain);
    pthread_mutex_unlock(&all->plain);
    sem_post(&all->done);
}

int main(void) {
    pthread_mutexattr_t mutex;
    pthread_condattr_t condition;
    all = shared_memory(sizeof *all);
    pthread_mutexattr_init(&mutex);
    pthread_mutexattr_setpshared(&mutex, PTHREAD_PROCESS_SHARED);
    pthread_mutex_init(&all->plain, &mutex);
    pthread_mutexattr_setprotocol(&mutex, PTHREAD_PRIO_INHERIT);
    pthread_mutex_init(&all->inheriting, &mutex);
    pthread_condattr_init(&condition);
    pthread_condattr_setpshared(&condition, PTHREAD_PROCESS_SHARED);
    pthread_cond_init(&all->changed, &condition);
    sem_init(&all->done, 1, 0);
    pid_t first = FORK(work(1)), second = FORK(work(2));
    work(0);
    for (int post = 0; post < 3; post++)
        CHECK(sem_wait(&all->done) == 0);
    CHECK(reap(first) == 0 && reap(second) == 0);
}
