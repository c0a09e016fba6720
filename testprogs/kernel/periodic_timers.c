/* Timers count what has been missed, through a duplicate, a blocked signal and a signalfd. */
#include "../test.h"
#include <sys/signalfd.h>
#include <sys/time.h>
#include <sys/timerfd.h>

int main(void) {
    struct itimerspec every = {{0, 2000000}, {0, 2000000}}, left;
    struct itimerval once = {{0, 0}, {0, 1000}};
    struct signalfd_siginfo info;
    sigset_t alarms = mask_one(SIG_BLOCK, SIGALRM);
    timer_t timer;
    uint64_t count;
    int first = timerfd_create(CLOCK_MONOTONIC, 0), second = dup(first);
    CHECK(timerfd_settime(first, 0, &every, NULL) == 0 && close(first) == 0);
    usleep(21000);
    CHECK(read(second, &count, 8) == 8 && count >= 10);
    CHECK(timerfd_gettime(second, &left) == 0 && left.it_interval.tv_nsec == 2000000 && close(second) == 0);
    CHECK(setitimer(ITIMER_REAL, &once, NULL) == 0);
    CHECK(read(signalfd(-1, &alarms, 0), &info, sizeof info) > 0 && info.ssi_signo == SIGALRM);
    CHECK(timer_create(CLOCK_MONOTONIC, NULL, &timer) == 0 && timer_settime(timer, 0, &every, NULL) == 0);
    usleep(21000);
    CHECK(sigwaitinfo(&alarms, NULL) == SIGALRM && timer_getoverrun(timer) >= 9);
}
