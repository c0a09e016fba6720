/* A child process posts a semaphore in shared memory and sends a signal. Neither wait is a deadlock. */
#include "../test.h"
#include <sys/mman.h>
#include <sys/wait.h>

int main(void) {
    sem_t *shared = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    sigset_t wanted = mask_one(SIG_BLOCK, SIGUSR1);
    siginfo_t info;
    sem_init(shared, 1, 0);
    pid_t child = fork();
    if (child == 0) {
        usleep(50000), sem_post(shared);
        usleep(20000), kill(getppid(), SIGUSR1);
        _exit(4);
    }
    sem_wait(shared);
    CHECK(sigwaitinfo(&wanted, &info) == SIGUSR1 && info.si_pid == child);
    CHECK(waitid(P_PID, child, &info, WEXITED) == 0 && info.si_pid == child && info.si_status == 4);
    puts("done");
}
