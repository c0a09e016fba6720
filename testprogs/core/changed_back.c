/* A futex in a file changes, and changes back before its waiter has run. */
#include "../test.h"
#include <linux/futex.h>

static volatile int *word, done;

THREAD(waiter) {
    pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    while (!done) {
        syscall(SYS_futex, word, FUTEX_WAIT, 0, NULL);
        pthread_mutex_lock(&own), pthread_mutex_unlock(&own);
    }
}

int main(void) {
    FILE *file = tmpfile();
    pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    CHECK(ftruncate(fileno(file), 4) == 0);
    word = mmap(NULL, 4, PROT_READ | PROT_WRITE, MAP_SHARED, fileno(file), 0);
    pthread_t thread = spawn(waiter, 0);
    for (int round = 0; round < 8; round++) {
        usleep(100);
        /* prep-gdb looks at such a word every 10 ms. */
        for (long began = now_us(); now_us() - began < 11000;) {
        }
        *word = 1;
        pthread_mutex_lock(&lock);
        *word = 0;
        pthread_mutex_unlock(&lock);
    }
    done = *word = 1;
    syscall(SYS_futex, word, FUTEX_WAKE, 1);
    join(thread);
    puts("done");
}
