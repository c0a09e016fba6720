/* A blocked signal waits, and is handled before the call that unblocks it returns. */
#include "../test.h"
#include <poll.h>

static volatile int handled;

static void count(int signal) {
    if (++handled == 1)
        raise(signal), CHECK(handled == 1);
}

THREAD(send_later) {
    usleep(500);
    kill(getpid(), SIGUSR1);
}

int main(void) {
    sigset_t pending, none;
    sigemptyset(&none);
    handle(SIGUSR1, count, 0);
    mask_one(SIG_BLOCK, SIGUSR1);
    raise(SIGUSR1);
    CHECK(sigpending(&pending) == 0 && sigismember(&pending, SIGUSR1) && handled == 0);
    mask_one(SIG_UNBLOCK, SIGUSR1);
    CHECK(handled == 2);
    mask_one(SIG_BLOCK, SIGUSR1);
    for (int how = 0; how < 2; how++) {
        pthread_t sender = spawn(send_later, 0);
        CHECK((how ? ppoll(NULL, 0, NULL, &none) : sigsuspend(&none)) == -1 && errno == EINTR && handled == 3 + how);
        CHECK(pthread_sigmask(SIG_BLOCK, NULL, &pending) == 0 && sigismember(&pending, SIGUSR1));
        join(sender);
    }
    puts("done");
}
