/* A handler repairs a page fault, and another jumps out of a trap. */
#include "../test.h"
#include <setjmp.h>
#include <sys/mman.h>

static char *pages;
static sigjmp_buf back;

static void repair(int signal, siginfo_t *info, void *context) {
    (void)context;
    if (signal == SIGTRAP)
        siglongjmp(back, 1);
    dprintf(1, "fault at %ld\n", (char *)info->si_addr - pages);
    mprotect((void *)((long)info->si_addr & ~4095L), 4096, PROT_WRITE);
}

THREAD(touch) { pages[4096 * id + id] = 1; }

int main(void) {
    struct sigaction action = {.sa_sigaction = repair, .sa_flags = SA_SIGINFO};
    sigaction(SIGSEGV, &action, NULL), sigaction(SIGTRAP, &action, NULL);
    pages = mmap(NULL, 3 * 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (!sigsetjmp(back, 1)) {
        __asm__ volatile("int3");
        abort();
    }
    run_threads(touch, 3);
}
