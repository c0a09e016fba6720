/* One checker among 100 identical workers, which share its start function. preemptions: 1 */
#include "../test.h"

FIX(static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;)
static volatile int width, height;

THREAD(resize_or_check) {
    FIX(pthread_mutex_lock(&lock));
    if (id < 100) {
        width = 4; /* racing */
        height = 3; /* racing */
    } else if (width) { /* racing */
        CHECK(height); /* racing */
    }
    FIX(pthread_mutex_unlock(&lock));
}

int main(void) { run_threads(resize_or_check, 101); }
