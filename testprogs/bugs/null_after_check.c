/* Check-then-act: a pointer is tested, cleared by another thread, and then used. preemptions: 1 */
#include "../test.h"

FIX(static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;)
static int value = 7, *volatile current = &value;

THREAD(use_or_clear) {
    FIX(pthread_mutex_lock(&lock));
    if (id == 1)
        current = NULL; /* racing */
    else if (current) /* racing */
        printf("%d\n", *current); /* racing */
    FIX(pthread_mutex_unlock(&lock));
}

int main(void) { run_threads(use_or_clear, 2); }
