/* Parent and children run the same threaded code. */
#include "../test.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

THREAD(print) {
    pthread_mutex_lock(&lock);
    CHECK(dprintf(1, "%d: %ld\n", getpid(), id) > 0);
    pthread_mutex_unlock(&lock);
}

int main(void) {
    run_threads(print, 2);
    pid_t first = FORK(run_threads(print, 2));
    pid_t second = FORK(CHECK(reap(FORK(run_threads(print, 2))) == 0));
    run_threads(print, 2);
    CHECK(reap(first) == 0 && reap(second) == 0);
}
