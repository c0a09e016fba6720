/* Timers on processor time stand still in sleep and go off in a loop, and a parent is told what its child used. */
#include "../test.h"
#include <sys/resource.h>
#include <sys/time.h>

static volatile int rung;

static void ring(int signal __attribute__((unused))) { rung++; }

int main(void) {
    struct itimerspec soon = {{0, 0}, {0, 40000000}};
    struct rusage used;
    timer_t timer;
    handle(SIGALRM, ring, 0);
    handle(SIGVTALRM, ring, 0);
    CHECK(timer_create(CLOCK_PROCESS_CPUTIME_ID, NULL, &timer) == 0 && timer_settime(timer, 0, &soon, NULL) == 0);
    CHECK(usleep(60000) == 0 && rung == 0);
    while (rung == 0) {}
    CHECK(setitimer(ITIMER_VIRTUAL, &(struct itimerval){{0, 0}, {0, 5000}}, NULL) == 0);
    while (rung == 1) {}
    pid_t child = FORK(while (clock() < 2000) {});
    CHECK(wait4(child, NULL, 0, &used) == child && used.ru_utime.tv_usec + used.ru_stime.tv_usec >= 1000);
}
