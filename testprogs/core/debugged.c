/* Rounds of all that a debugger stops at, with the same values in every run. One thread works while main waits. */
#include "../test.h"

static volatile int state, rare, signals, traps;
static __thread int own = 5;
static _Alignas(4096) char guarded[4096];

static void on_signal(int number) { signals += number; }

static void on_fault(int number) {
    signals += number;
    mprotect(guarded, sizeof guarded, PROT_READ);
}

static int descend(int depth) {
    int below = depth ? descend(depth - 1) : 1;
    state += below;
    return below + depth;
}

static void mix(int round) {
    for (int i = 0; i < 3; i++)
        state = (state * 31 + i + round) % 10007;
    own += descend(round % 3);
}

static void trouble(int round) {
    switch (round % 8) {
    case 1:
        raise(SIGUSR1);
        break;
    case 2:
        raise(SIGUSR2);
        break;
    case 3:
        mprotect(guarded, sizeof guarded, PROT_NONE);
        state += guarded[0];
        break;
    case 4:
        if (traps)
            __asm__("int3");
        break;
    case 5:
        state += getuid() > 0x7fffffff;
        break;
    default:
        rare++;
    }
}

static void begin(int round) { state += round; }

static void *work(void *unused) {
    for (int round = 0; round < 600; round++) {
        begin(round);
        mix(round);
        trouble(round);
    }
    return unused;
}

void give_up(void) { kill(getpid(), SIGKILL); }

int main(int count, char **arguments) {
    pthread_t thread;
    traps = count > 1 && !strcmp(arguments[1], "traps");
    signal(SIGUSR1, on_signal), signal(SIGUSR2, SIG_IGN), signal(SIGSEGV, on_fault);
    signal(SIGTRAP, on_signal);
    CHECK(pthread_create(&thread, NULL, work, NULL) == 0);
    CHECK(pthread_join(thread, NULL) == 0);
}
