/* A process has one id, wherever that shows. */
#include "../test.h"
#include <sys/socket.h>

static void check_proc(pid_t parent) {
    char path[64], by_id[256] = "", by_self[256] = "";
    int own, parents;
    sprintf(path, "/proc/%d/exe", getpid());
    CHECK(readlink(path, by_id, 255) > 0 && readlink("/proc/self/exe", by_self, 255) > 0);
    CHECK(strcmp(by_id, by_self) == 0);
    memset(path, 0, sizeof path);
    CHECK(readlink("/proc/self", path, 63) > 0 && atoi(path) == getpid());
    CHECK(fscanf(fopen("/proc/self/stat", "r"), "%d %*s %*c %d", &own, &parents) == 2);
    CHECK(own == getpid() && parents == parent && getppid() == parent);
}

int main(void) {
    pid_t parent = getpid();
    int ends[2];
    struct ucred peer;
    socklen_t size = sizeof peer;
    siginfo_t info;
    sigset_t wanted = mask_one(SIG_BLOCK, SIGUSR1);
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    pid_t child = FORK({
        check_proc(parent);
        CHECK(getsockopt(ends[1], SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 && peer.pid == parent);
        CHECK(fcntl(ends[1], F_SETOWN, parent) == 0 && fcntl(ends[1], F_GETOWN) == parent);
        CHECK(kill(parent, SIGUSR1) == 0);
    });
    CHECK(sigwaitinfo(&wanted, &info) == SIGUSR1 && info.si_pid == child && reap(child) == 0);
    printf("%d %d %d %d %d\n", parent, child, getppid(), getpgrp(), getsid(0));
}
