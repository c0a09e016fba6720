/* A child in its parent's memory is killed, and the parent runs a copy of its own code. */
#include "../test.h"

#include <linux/futex.h>

static char stack[1 << 16];
static volatile int word = 1;

static int die(void *unused __attribute__((unused))) {
    return syscall(SYS_kill, syscall(SYS_getpid), SIGKILL);
}

/* Adds up the numbers from 1 to its argument, and needs nothing outside itself. */
extern char sum[], sum_end[];
__asm__(".text; .type sum, @function\n"
        "sum: .cfi_startproc; xor %eax, %eax\n"
        "1: add %rdi, %rax; sub $1, %rdi; jnz 1b; ret; .cfi_endproc\n"
        "sum_end: .size sum, sum_end - sum");

THREAD(copier) {
    char *copy = mmap(NULL, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(((long (*)(long))sum)(10) == 55);
    memcpy(copy, sum, sum_end - sum);
    CHECK(((long (*)(long))copy)(100) == 5050);
}

int main(void) {
    int flags = CLONE_VM | CLONE_CHILD_CLEARTID | SIGCHLD;
    pid_t child = clone(die, stack + sizeof stack, flags, NULL, NULL, NULL, &word);
    while (word)
        syscall(SYS_futex, &word, FUTEX_WAIT, 1, NULL);
    CHECK(WTERMSIG(reap(child)) == SIGKILL);
    run_threads(copier, 2);
}
