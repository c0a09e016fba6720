/* SIGTRAP and SIGSEGV stay blocked through traps, handlers, new threads and children, and no longer. */
#include "../test.h"
#include <x86intrin.h>

static volatile long work;
static volatile int traps;

static int blocked(void) {
    sigset_t now;
    for (int i = 0; i < 4; i++)
        work += __rdtsc() > 0;
    CHECK(pthread_sigmask(SIG_BLOCK, NULL, &now) == 0);
    return sigismember(&now, SIGTRAP) + sigismember(&now, SIGSEGV);
}

static void on_trap(int signal) { traps += signal == SIGTRAP; }

static void blocks_all(int signal __attribute__((unused))) { CHECK(blocked() == 2); }

THREAD(heir) {
    sigset_t trap;
    sigemptyset(&trap);
    sigaddset(&trap, SIGTRAP);
    CHECK(blocked() == 2 && pthread_sigmask(SIG_UNBLOCK, &trap, NULL) == 0 && blocked() == 1);
}

int main(void) {
    struct sigaction action = {.sa_handler = blocks_all};
    sigset_t most, before;
    sigfillset(&action.sa_mask);
    sigaction(SIGUSR1, &action, NULL);
    handle(SIGTRAP, on_trap, 0);
    CHECK(raise(SIGUSR1) == 0 && blocked() == 0);

    sigfillset(&most);
    sigdelset(&most, SIGUSR1);
    CHECK(pthread_sigmask(SIG_BLOCK, &most, &before) == 0);
    run_threads(heir, 2);
    CHECK(raise(SIGUSR1) == 0 && blocked() == 2);
    pid_t child = fork();
    if (child == 0)
        _exit(blocked());
    CHECK(WEXITSTATUS(reap(child)) == 2 && raise(SIGTRAP) == 0 && blocked() == 2 && traps == 0);
    CHECK(pthread_sigmask(SIG_SETMASK, &before, NULL) == 0 && blocked() == 0 && traps == 1);
}
