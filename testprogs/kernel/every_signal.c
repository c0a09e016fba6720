/* Each signal that can be caught reaches its handler before raise or kill returns, on the alternate stack. */
#include "../test.h"

static volatile int handled, last, stack_flags;

static void note(int signal) {
    stack_t stack;
    sigaltstack(NULL, &stack);
    handled++, last = signal, stack_flags = stack.ss_flags;
}

static void send_all(void) {
    static char room[1 << 16];
    CHECK(sigaltstack(&(stack_t){room, 0, sizeof room}, NULL) == 0);
    for (int signal = 1; signal <= SIGRTMIN + 1; signal++) {
        if (signal == SIGKILL || signal == SIGSTOP || (signal > SIGSYS && signal < SIGRTMIN))
            continue;
        handle(signal, note, SA_ONSTACK);
        handled = 0;
        CHECK(raise(signal) == 0 && handled == 1 && last == signal && stack_flags == SS_ONSTACK);
                CHECK(kill(getpid(), signal) == 0 && handled == 2);
    }
}

int main(void) { CHECK(reap(FORK(send_all())) == 0); }
