/* Signals that a mask lets through, that come faster than they are handled, and that find no stack. */
#include "../test.h"

#include <poll.h>
#include <setjmp.h>
#include <sys/time.h>

static volatile sig_atomic_t seen;
static sigjmp_buf recovery;
static char other_stack[1 << 16];

static void count(int signal __attribute__((unused))) {
    seen++;
}

static void recover(int signal) {
    siglongjmp(recovery, signal);
}

int main(void) {
    sigset_t none;
    struct timespec zero = {0, 0};
    sigemptyset(&none);
    handle(SIGUSR1, count, 0), handle(SIGALRM, count, 0);
    mask_one(SIG_BLOCK, SIGUSR1);
    CHECK(!raise(SIGUSR1) && ppoll(NULL, 0, &zero, &none) == -1 && errno == EINTR && seen == 1);
    CHECK(!raise(SIGUSR1) && pselect(0, NULL, NULL, NULL, &zero, &none) == -1 && seen == 2);
    CHECK(ppoll(NULL, 0, &zero, &none) == 0);

    setitimer(ITIMER_REAL, &(struct itimerval){{0, 100}, {0, 100}}, NULL);
    /* `--scheduler sync` gives a signal only at a call. */
    for (long round = 1; seen < 20; round++)
        if (round % 100 == 0)
            usleep(50);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 0}, {0, 0}}, NULL);

    mask_one(SIG_UNBLOCK, SIGUSR1);
    CHECK(!sigaltstack(&(stack_t){other_stack, 0, sizeof other_stack}, NULL));
    handle(SIGSEGV, recover, SA_ONSTACK);
    int caught = sigsetjmp(recovery, 1);
    if (!caught)
        __asm__ volatile("mov $4096, %%rsp; syscall; ud2" : : "a"(SYS_kill), "D"(getpid()), "S"(SIGUSR1) : "rcx", "r11");
    CHECK(caught == SIGSEGV);
}
