/* Interval timers and POSIX timers interrupt threads that are working. */
#include "../test.h"
#include <sys/time.h>

static _Atomic int ticks;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static sem_t expired;

static void count(int signal) { ticks += signal > 0; }
static void notify(union sigval value) { printf("%d\n", value.sival_int), sem_post(&expired); }

THREAD(work) {
    long rounds = 0;
    for (; ticks < 4; rounds++)
        pthread_mutex_lock(&lock), pthread_mutex_unlock(&lock);
    printf("%ld rounds\n", rounds);
}

int main(void) {
    struct itimerval every = {{0, 2000}, {0, 2000}}, off = {{0, 0}, {0, 0}};
    struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_notify_function = notify, .sigev_value = {7}};
    struct itimerspec once = {{0, 0}, {0, 1000000}};
    timer_t timer;
    handle(SIGALRM, count, SA_RESTART);
    setitimer(ITIMER_REAL, &every, NULL);
    run_threads(work, 2);
    setitimer(ITIMER_REAL, &off, NULL);
    CHECK(alarm(100) == 0 && alarm(0) >= 99);
    sem_init(&expired, 0, 0);
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0 && timer_settime(timer, 0, &once, NULL) == 0);
    sem_wait(&expired);
}
