/* Two transfers lock their accounts in opposite orders. preemptions: 1 */
#include "../test.h"

static pthread_mutex_t accounts[2] = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};

THREAD(transfer) {
    long from = id;
    FIX(from = 0);
    pthread_mutex_lock(&accounts[from]); /* racing */
    pthread_mutex_lock(&accounts[!from]); /* racing */
    pthread_mutex_unlock(&accounts[!from]);
    pthread_mutex_unlock(&accounts[from]);
}

int main(void) { run_threads(transfer, 2); }
