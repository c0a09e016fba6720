/* Timed waits that expire, and one that races with its signal. */
#include "../test.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER, held = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
static sem_t never;

THREAD(wait_briefly) {
    long began = now_us();
    struct timespec at = in_ms(CLOCK_REALTIME, 3);
    CHECK(pthread_mutex_timedlock(&held, &at) == ETIMEDOUT);
    CHECK(now_us() - began >= 3000);
    at = in_ms(CLOCK_MONOTONIC, 1);
    CHECK(sem_clockwait(&never, CLOCK_MONOTONIC, &at) == -1 && errno == ETIMEDOUT);
    pthread_mutex_lock(&lock);
    at = in_ms(CLOCK_REALTIME, 2 * id);
    printf("%ld: %d\n", id, pthread_cond_timedwait(&condition, &lock, &at));
    pthread_mutex_unlock(&lock);
}

int main(void) {
    sem_init(&never, 0, 0);
    pthread_mutex_lock(&held);
    pthread_t threads[3] = {spawn(wait_briefly, 0), spawn(wait_briefly, 1), spawn(wait_briefly, 9)};
    struct timespec at = in_ms(CLOCK_REALTIME, 6);
    int joined = pthread_timedjoin_np(threads[2], NULL, &at) == 0;
    pthread_cond_broadcast(&condition);
    for (int i = 0; i < 3 - joined; i++)
        join(threads[i]);
}
