/* pthread_once, detached threads and thread-specific destructors. */
#include "../test.h"

static pthread_once_t once = PTHREAD_ONCE_INIT;
static pthread_key_t key;
static sem_t gone;
static int runs;

static void destroy(void *id) {
    printf("%ld destroyed\n", (long)id);
    sem_post(&gone);
}

static void initialise(void) {
    sched_yield();
    runs++;
    pthread_key_create(&key, destroy);
}

THREAD(work) {
    pthread_once(&once, initialise);
    pthread_setspecific(key, (void *)id);
}

int main(void) {
    sem_init(&gone, 0, 0);
    for (long id = 1; id <= 3; id++)
        pthread_detach(spawn(work, id));
    for (int i = 0; i < 3; i++)
        sem_wait(&gone);
    CHECK(runs == 1);
}
