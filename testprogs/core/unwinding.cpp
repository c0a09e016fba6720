// Leaves loops in every unusual way, and prints the addresses that a program can see.
#include <csetjmp>
#include <csignal>
#include <cstdio>
#include <execinfo.h>
#include <stdexcept>
#include <sys/wait.h>
#include <unistd.h>

static sigjmp_buf way_out;
static volatile long total;
static long *volatile nowhere;

static void on_fault(int, siginfo_t *about, void *context) {
    printf("fault at %p by %llx\n", about->si_addr, static_cast<ucontext_t *>(context)->uc_mcontext.gregs[REG_RIP]);
    siglongjmp(way_out, 1);
}

static __attribute__((noinline)) void count(int ending) {
    for (int round = 0; round < 1000; round++) {
        total = total + round;
        if (round < 900)
            continue;
        switch (ending) {
        case 0:
            throw std::runtime_error("thrown");
        case 1:
            siglongjmp(way_out, 1);
        case 2:
            total = *nowhere;
            return;
        case 3: {
            void *frames[2];
            backtrace(frames, 2);
            printf("called from %p, %p\n", frames[0], frames[1]);
            return;
        }
        case 4:
            fflush(stdout);
            if (pid_t child = fork())
                return (void)waitpid(child, nullptr, 0);
            count(5);
            printf("child %ld\n", total);
            fflush(stdout);
            _exit(0);
        }
    }
}

int main() {
    struct sigaction action = {};
    action.sa_sigaction = on_fault;
    action.sa_flags = SA_SIGINFO;
    sigaction(SIGSEGV, &action, nullptr);
    signal(SIGUSR1, [](int) { count(5); });
    raise(SIGUSR1);
    for (static int ending = 0; ending < 6; ending++) {
        try {
            if (!sigsetjmp(way_out, 1))
                count(ending);
        } catch (const std::exception &error) {
            puts(error.what());
        }
        printf("%ld\n", total);
    }
}
