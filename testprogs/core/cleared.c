/* One thread clears a pointer that another is about to use. There is something of each kind for a debugger to see. */
#include "../test.h"

struct job {
    int value;
};

static struct job *volatile current;
static _Thread_local volatile long own = 5;
static volatile long total;

static __attribute__((noinline)) long square(long n) {
    return n * n; /* mark: square */
}

static void on_signal(int number) { total += number; /* mark: handler */ }

THREAD(idler) { own = 6; }

THREAD(cleaner) {
    pthread_setname_np(pthread_self(), "cleaner");
    own = 7;
    struct job *old = current;
    current = NULL; /* mark: clear */
    own += !old;
}

int main(int argc, char **argv) {
    long rounds = argc > 1 ? atol(argv[1]) : 10;
    puts("begins"), fflush(stdout); /* mark: begins */
    for (long round = 0; round < rounds; round++) total += round; /* mark: loop */
    total = square(3); /* mark: call */
    handle(SIGUSR1, on_signal, 0); /* mark: after */
    if (argc > 2)
        raise(SIGUSR1);
    current = calloc(1, sizeof *current);
    join(spawn(idler, 0));
    pthread_t other = spawn(cleaner, 0);
    if (current)
        total = current->value; /* mark: use */
    join(other);
    puts("ends");
}
