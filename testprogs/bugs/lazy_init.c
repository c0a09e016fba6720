/* Check-then-act: eight threads race to make one instance. preemptions: 1 */
#include "../test.h"

FIX(static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;)
static void *volatile instance;
static void *seen[8];

THREAD(get_instance) {
    FIX(pthread_mutex_lock(&lock));
    if (!instance) /* racing */
        instance = malloc(16); /* racing */
    seen[id] = instance; /* racing */
    FIX(pthread_mutex_unlock(&lock));
}

int main(void) {
    run_threads(get_instance, 8);
    for (int i = 0; i < 8; i++)
        CHECK(seen[i] == instance);
}
