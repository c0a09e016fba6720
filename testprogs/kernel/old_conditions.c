/* The oldest version of condition variables. */
#include "../test.h"

#define OLD(name) __asm__(".symver pthread_cond_" #name ",pthread_cond_" #name "@GLIBC_2.2.5")
OLD(init);
OLD(wait);
OLD(broadcast);
OLD(destroy);

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed;
static int arrived;

THREAD(meet) {
    pthread_mutex_lock(&lock);
    arrived++;
    pthread_cond_broadcast(&changed);
    while (arrived < 2)
        pthread_cond_wait(&changed, &lock);
    pthread_mutex_unlock(&lock);
}

int main(void) {
    pthread_cond_init(&changed, NULL);
    run_threads(meet, 2);
    CHECK(pthread_cond_destroy(&changed) == 0);
}
