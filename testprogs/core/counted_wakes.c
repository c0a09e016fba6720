/* Threads are preempted in straight code, so that their slices end just before a futex call. Every wait
 * that ends must have been ended by a wake. */
#include "../test.h"
#include <linux/futex.h>
#include <stdatomic.h>
#include <sys/syscall.h>

enum { WORKERS = 4, ROUNDS = 20 };

static int word;
static atomic_long returned, finished;

THREAD(worker) {
    for (int round = 0; round < ROUNDS; round++) {
        __asm__ volatile(".rept 100000; pause; .endr");
        for (volatile int times = 0; times < 2; times++) {
        }
        CHECK(syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, NULL) == 0);
        returned++;
    }
    finished++;
}

int main(void) {
    pthread_t workers[WORKERS];
    long woken = 0;
    for (int index = 0; index < WORKERS; index++)
        workers[index] = spawn(worker, 0);
    while (finished < WORKERS)
        usleep(500), woken += syscall(SYS_futex, &word, FUTEX_WAKE_PRIVATE, WORKERS);
    for (int index = 0; index < WORKERS; index++)
        join(workers[index]);
    CHECK(returned == woken);
}
