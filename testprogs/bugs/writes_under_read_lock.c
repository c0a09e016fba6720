/* Readers of a rwlock count their visits. preemptions: 1 */
#include "../test.h"

static pthread_rwlock_t table_lock = PTHREAD_RWLOCK_INITIALIZER;
static volatile int visits;

THREAD(look_up) {
    BUG(pthread_rwlock_rdlock(&table_lock));
    FIX(pthread_rwlock_wrlock(&table_lock));
    visits = visits + 1; /* racing */
    pthread_rwlock_unlock(&table_lock);
}

int main(void) {
    run_threads(look_up, 3);
    return visits != 3;
}
