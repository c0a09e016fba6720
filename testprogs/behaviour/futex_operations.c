/* The operations of futex(2) that glibc does not use, and its errors. */
#include "../test.h"
#include <linux/futex.h>

static int first, second, lock;
static _Atomic int woken;

static long futex(int *word, int operation, int value, long fourth, int *other, int last) {
    return syscall(SYS_futex, word, operation | FUTEX_PRIVATE_FLAG, value, fourth, other, last);
}

THREAD(wait_on_first) {
    CHECK(futex(&first, FUTEX_WAIT_BITSET, 0, 0, NULL, 1 << id) == 0);
    printf("%ld", id);
    woken++;
}

THREAD(wait_for_lock) {
    CHECK(futex(&first, FUTEX_WAIT_REQUEUE_PI, 0, 0, &lock, 0) == 0);
    CHECK((lock & FUTEX_TID_MASK) == gettid() && futex(&lock, FUTEX_UNLOCK_PI, 0, 0, NULL, 0) == 0);
}

int main(void) {
    struct timespec bad = {0, 2000000000}, soon = {0, 1000};
    CHECK(futex(&first, FUTEX_WAIT, 1, 0, NULL, 0) == -1 && errno == EAGAIN);
    CHECK(futex(&first, FUTEX_WAIT, 0, (long)&bad, NULL, 0) == -1 && errno == EINVAL);
    CHECK(futex(&first, FUTEX_WAIT, 0, (long)&soon, NULL, 0) == -1 && errno == ETIMEDOUT);
    CHECK(futex((int *)((char *)&first + 1), FUTEX_WAKE, 1, 0, NULL, 0) == -1 && errno == EINVAL);
    CHECK(futex(NULL, FUTEX_WAIT, 0, 0, NULL, 0) == -1 && errno == EFAULT);
    CHECK(futex(&first, FUTEX_CMP_REQUEUE, 1, 1, &second, 9) == -1 && errno == EAGAIN);
    CHECK(futex(&lock, FUTEX_UNLOCK_PI, 0, 0, NULL, 0) == -1 && errno == EPERM);

    pthread_t threads[] = {spawn(wait_on_first, 0), spawn(wait_on_first, 1), spawn(wait_on_first, 2)};
    for (long moved = 0; moved < 3; sched_yield())
        moved += futex(&first, FUTEX_CMP_REQUEUE, 0, 3, &second, 0);
    CHECK(futex(&second, FUTEX_WAKE_BITSET, 9, 0, NULL, 1 << 1) == 1);
    join(threads[1]);
    CHECK(woken == 1);
    CHECK(futex(&first, FUTEX_WAKE_OP, 1, 9, &second, FUTEX_OP(FUTEX_OP_ADD, -5, FUTEX_OP_CMP_EQ, 0)) == 2 && second == -5);
    join(threads[0]), join(threads[2]);

    pthread_t waiters[] = {spawn(wait_for_lock, 0), spawn(wait_for_lock, 1)};
    for (long moved = 0; moved < 2; sched_yield())
        moved += futex(&first, FUTEX_CMP_REQUEUE_PI, 1, 9, &lock, 0);
    join(waiters[0]), join(waiters[1]);
    CHECK(lock == 0);
}
