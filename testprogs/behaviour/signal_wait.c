/* sigwait, sigtimedwait and signalfd. */
#include "../test.h"
#include <sys/signalfd.h>

static sigset_t wanted;

THREAD(wait_for_it) {
    struct signalfd_siginfo info;
    struct timespec soon = {0, 1000000};
    int signal = 0;
    if (id == 0)
        CHECK(sigwait(&wanted, &signal) == 0 && signal == SIGTERM);
    else
        CHECK(read(signalfd(-1, &wanted, 0), &info, sizeof info) == sizeof info && info.ssi_signo == SIGTERM);
    CHECK(sigtimedwait(&wanted, NULL, &soon) == -1 && errno == EAGAIN);
    printf("%ld", id);
}

int main(void) {
    wanted = mask_one(SIG_BLOCK, SIGTERM);
    for (long id = 0; id < 2; id++) {
        pthread_t thread = spawn(wait_for_it, id);
        sched_yield();
        kill(getpid(), SIGTERM);
        join(thread);
    }
}
