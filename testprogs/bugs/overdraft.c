/* Check-then-act: the balance is checked under the lock, and changed under it later. preemptions: 1 */
#include "../test.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static int balance = 100;

THREAD(withdraw) {
    pthread_mutex_lock(&lock);
    int enough = balance >= 80; /* racing */
    BUG(pthread_mutex_unlock(&lock));
    BUG(pthread_mutex_lock(&lock));
    if (enough)
        balance -= 80; /* racing */
    pthread_mutex_unlock(&lock);
}

int main(void) {
    run_threads(withdraw, 3);
    CHECK(balance >= 0);
}
