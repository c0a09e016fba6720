/* One thread guards the total with another lock than the rest. preemptions: 1 */
#include "../test.h"

static pthread_mutex_t total_lock = PTHREAD_MUTEX_INITIALIZER, log_lock = PTHREAD_MUTEX_INITIALIZER;
static volatile int total;

THREAD(deposit) {
    pthread_mutex_t *lock = id == 3 ? &log_lock : &total_lock;
    FIX(lock = &total_lock);
    pthread_mutex_lock(lock);
    int before = total; /* racing */
    total = before + 1; /* racing */
    pthread_mutex_unlock(lock);
}

int main(void) {
    run_threads(deposit, 4);
    CHECK(total == 4);
}
