/* A child is stopped and continued, and then ended with its whole group. */
#include "../test.h"

int main(void) {
    int status, ends[2];
    char byte;
    CHECK(pipe(ends) == 0);
    pid_t leader = FORK({
        CHECK(setpgid(0, 0) == 0 && getpgrp() == getpid());
        raise(SIGSTOP);
        FORK(CHECK(getpgrp() == getppid() && write(ends[1], "x", 1) == 1); pause());
        pause();
    });
    CHECK(waitpid(leader, &status, WUNTRACED) == leader && WSTOPSIG(status) == SIGSTOP);
    CHECK(getpgid(leader) == leader && kill(leader, SIGCONT) == 0);
    CHECK(waitpid(leader, &status, WCONTINUED) == leader && WIFCONTINUED(status));
    close(ends[1]);
    CHECK(read(ends[0], &byte, 1) == 1 && killpg(leader, SIGTERM) == 0);
    CHECK(waitpid(-leader, &status, 0) == leader && WTERMSIG(status) == SIGTERM);
    CHECK(read(ends[0], &byte, 1) == 0);
    printf("%d\n", leader);
}
