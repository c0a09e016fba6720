/* A lost update on a local variable that main shares with its helper. preemptions: 1 */
#include "../test.h"

FIX(static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;)

static void *helper(void *sum) {
    FIX(pthread_mutex_lock(&lock));
    *(volatile int *)sum = 10; /* racing */
    FIX(pthread_mutex_unlock(&lock));
    return NULL;
}

int main(void) {
    volatile int sum = 0;
    pthread_t thread = spawn(helper, (long)&sum);
    FIX(pthread_mutex_lock(&lock));
    sum = sum + 1; /* racing */
    FIX(pthread_mutex_unlock(&lock));
    join(thread);
    CHECK(sum >= 10);
}
