/* The flag is tested before the lock is taken, so the signal can come in between. preemptions: 1 */
#include "../test.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static volatile int ready;

THREAD(wait_or_signal) {
    if (id == 1) {
        pthread_mutex_lock(&lock);
        ready = 1; /* racing */
        pthread_cond_signal(&changed); /* racing */
        pthread_mutex_unlock(&lock);
    } else if (!ready) { /* racing */
        pthread_mutex_lock(&lock);
        FIX_IF(!ready)
        pthread_cond_wait(&changed, &lock); /* racing */
        pthread_mutex_unlock(&lock);
    }
}

int main(void) { run_threads(wait_or_signal, 2); }
