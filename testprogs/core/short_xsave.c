// A tracer that writes only the start of its child's xsave area, as GDB 13 does on a processor with AMX.
#include <elf.h>
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/ptrace.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

// Offsets in the area: the first vector register, and what follows the header.
enum { XMM0 = 160, START = 576 };

static unsigned char before[65536], part[START], after[65536];
static long minus_one = -1;

static long transfer(int request, pid_t child, void *bytes, size_t length) {
    struct iovec buffer = {bytes, length};
    return ptrace(request, child, (void *)NT_X86_XSTATE, &buffer);
}

static void peek(const char *what, pid_t child, void *address) {
    errno = EINVAL;
    long word = ptrace(PTRACE_PEEKDATA, child, address, NULL);
    printf("%s: %ld, errno %d\n", what, word, errno);
}

int main(void) {
    pid_t child = fork();
    if (child == 0) {
        ptrace(PTRACE_TRACEME, 0, NULL, NULL);
        // The upper half of ymm1 lies beyond the start.
        __asm__ volatile("vcmptrueps %%ymm1, %%ymm1, %%ymm1; vmovd %0, %%xmm0; int3" : : "r"(1) : "xmm0", "xmm1");
        _exit(0);
    }
    waitpid(child, NULL, 0);
    transfer(PTRACE_GETREGSET, child, before, sizeof before);
    memcpy(part, before, START);
    part[XMM0] = 2;
    long written = transfer(PTRACE_SETREGSET, child, part, START);
    transfer(PTRACE_GETREGSET, child, after, sizeof after);
    int kept = after[START + 16] == 0xff && !memcmp(before + START, after + START, sizeof after - START);
    printf("write: %ld, xmm0: %d, rest: %s\n", written, after[XMM0], kept ? "kept" : "lost");
    peek("peek", child, &minus_one);
    peek("bad peek", child, NULL);
    kill(child, SIGKILL);
    waitpid(child, NULL, 0);
}
