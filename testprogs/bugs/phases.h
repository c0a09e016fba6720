/* One thread goes through some phases while another samples them. */
#include "../test.h"

FIX(static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;)
static volatile int phase;

THREAD(change) {
    FIX(pthread_mutex_lock(&lock));
    for (int next = 1; next <= PHASES + 1; next++)
        phase = next; /* racing */
    FIX(pthread_mutex_unlock(&lock));
}

THREAD(sample) {
    int in_step = 1, expected = 1;
#ifdef AT_START
    expected = 0;
#endif
    FIX(pthread_mutex_lock(&lock));
    for (; expected <= PHASES; expected++)
        in_step &= phase == expected; /* racing */
    FIX(pthread_mutex_unlock(&lock));
    CHECK(!in_step);
}

int main(void) {
    pthread_t threads[] = {spawn(change, 0), spawn(sample, 0)};
    join(threads[0]), join(threads[1]);
}
