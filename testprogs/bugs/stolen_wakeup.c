/* A consumer waits with `if`, and another takes its item first. preemptions: 2 */
#include "../test.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t filled = PTHREAD_COND_INITIALIZER;
static int items;

THREAD(consume) {
    pthread_mutex_lock(&lock);
    while (items == 0) { /* racing */
        pthread_cond_wait(&filled, &lock);
        BUG(break);
    }
    CHECK(items-- > 0); /* racing */
    pthread_mutex_unlock(&lock);
}

int main(void) {
    pthread_t consumers[] = {spawn(consume, 0), spawn(consume, 1)};
    for (int i = 0; i < 2; i++) {
        pthread_mutex_lock(&lock);
        items++;
        pthread_cond_signal(&filled);
        pthread_mutex_unlock(&lock);
    }
    join(consumers[0]), join(consumers[1]);
}
