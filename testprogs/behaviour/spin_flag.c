/* Threads take turns by spinning on a flag, on a compare-and-swap, and through a call. */
#include "../test.h"

static volatile int turn;
static int locked = 1;

__attribute__((noinline)) static int whose_turn(void) { return turn; }

THREAD(work) {
    while (id == 0 && turn != 1) {
    }
    while (id == 1 && whose_turn() != 2)
        __builtin_ia32_pause();
    while (id == 2 && !__sync_bool_compare_and_swap(&locked, 0, 1)) {
    }
    printf("%ld", id);
    if (++turn == 3)
        __atomic_store_n(&locked, 0, __ATOMIC_RELEASE);
}

int main(void) {
    pthread_t threads[] = {spawn(work, 2), spawn(work, 1), spawn(work, 0)};
    usleep(2000);
    turn = 1;
    while (turn != 4) {
    }
    for (int i = 0; i < 3; i++)
        join(threads[i]);
}
