/* Two threads add to a counter. At -O2 that is one instruction. preemptions: 1 */
#include "../test.h"

FIX(static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;)
int counter;

THREAD(add) {
    FIX(pthread_mutex_lock(&lock));
    counter++; /* mark: update */ /* racing */
    FIX(pthread_mutex_unlock(&lock));
}

int main(void) {
    run_threads(add, 2);
    CHECK(counter == 2);
}
