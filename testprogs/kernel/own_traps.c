/* Its handlers for SIGSEGV and SIGTRAP outlast a thread that blocks both. */
#include "../test.h"
#include <setjmp.h>
#include <x86intrin.h>

static sigjmp_buf recovery;

static void recover(int signal) { siglongjmp(recovery, signal); }

THREAD(deaf) {
    sigset_t all, now;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, NULL);
    CHECK(__rdtsc() > 0 && pthread_sigmask(SIG_BLOCK, NULL, &now) == 0 && sigismember(&now, SIGSEGV));
}

int main(void) {
    struct sigaction action;
    volatile char *forbidden = mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    handle(SIGSEGV, recover, 0);
    handle(SIGTRAP, recover, 0);
    run_threads(deaf, 2);
    CHECK(sigaction(SIGTRAP, NULL, &action) == 0 && action.sa_handler == recover);
    if (!sigsetjmp(recovery, 1))
        *forbidden = 1, abort();
    if (!sigsetjmp(recovery, 1)) {
        __asm__ volatile("int3");
        abort();
    }
}
