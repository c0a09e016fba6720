/* A wake-up that can be lost at the start of a run that locks too often for a search to stop at every step. */
#include "../test.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static volatile int go;
static int work;

THREAD(worker) {
    if (!go) {
        pthread_mutex_lock(&lock);
        pthread_cond_wait(&changed, &lock);
        pthread_mutex_unlock(&lock);
    }
    for (int round = 0; round < 1000; round++)
        pthread_mutex_lock(&lock), work++, pthread_mutex_unlock(&lock);
}

int main(void) {
    pthread_t threads[2];
    for (int index = 0; index < 2; index++)
        pthread_create(&threads[index], 0, worker, 0);
    pthread_mutex_lock(&lock);
    go = 1;
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&lock);
    for (int index = 0; index < 2; index++)
        pthread_join(threads[index], 0);
}
