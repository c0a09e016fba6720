/* Threads are stuck on a condition, a semaphore, a rwlock, a barrier and their own pipe. expect: 124 */
#include "../test.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static pthread_barrier_t gate;
static sem_t tokens;

THREAD(stick) {
    int ends[2];
    switch (id) {
    case 0: pthread_mutex_lock(&lock), pthread_cond_wait(&never, &lock); break;
    case 1: sem_wait(&tokens); break;
    case 2: pthread_rwlock_rdlock(&table); break;
    case 3: pthread_barrier_wait(&gate); break;
    case 4: CHECK(pipe(ends) == 0 && read(ends[0], ends, 1) == 1); break;
    }
}

int main(void) {
    sem_init(&tokens, 0, 0);
    pthread_barrier_init(&gate, NULL, 2);
    pthread_rwlock_wrlock(&table);
    run_threads(stick, 5);
}
