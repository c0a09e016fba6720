/* Two locks, taken in opposite orders. expect: 124 */
#include "../test.h"

static struct account {
    long balance;
    pthread_mutex_t lock;
} accounts[2] = {{0, PTHREAD_MUTEX_INITIALIZER}, {0, PTHREAD_MUTEX_INITIALIZER}};
static pthread_barrier_t both;

THREAD(transfer) {
    pthread_mutex_lock(&accounts[id].lock);
    pthread_barrier_wait(&both);
    pthread_mutex_lock(&accounts[!id].lock); /* mark: second */
}

int main(void) {
    alarm(600);
    pthread_barrier_init(&both, NULL, 2);
    run_threads(transfer, 2);
}
