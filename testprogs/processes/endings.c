/* How children end, and each way to wait for that. */
#include "../test.h"

static volatile sig_atomic_t ended;

static void count(int signal) { ended += signal == SIGCHLD; }

int main(void) {
    siginfo_t info;
    int status;
    handle(SIGCHLD, count, SA_RESTART);
    CHECK(WTERMSIG(reap(FORK(raise(SIGUSR1)))) == SIGUSR1 && ended == 1);
    for (int signal = SIGKILL; signal <= SIGTERM; signal += SIGTERM - SIGKILL) {
        pid_t victim = FORK(for (;;) pause());
        CHECK(waitpid(victim, &status, WNOHANG) == 0 && kill(victim, signal) == 0);
        CHECK(WTERMSIG(reap(victim)) == signal);
    }
    pid_t child = FORK(usleep(2000); exit(9));
    CHECK(waitid(P_PID, child, &info, WEXITED | WNOWAIT) == 0);
    CHECK(info.si_pid == child && info.si_status == 9 && info.si_code == CLD_EXITED);
    CHECK(wait(&status) == child && wait(&status) < 0 && errno == ECHILD);
    CHECK(kill(child, 0) < 0 && errno == ESRCH);
    printf("%d\n", child);
}
