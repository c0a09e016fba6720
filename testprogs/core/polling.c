/* Correct programs whose loops wait in ways that a search could take for something else. */
#include "../test.h"
#include <sys/time.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER, unheard = PTHREAD_COND_INITIALIZER;
static int is_done;
static volatile long rounds_began;

static long milliseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

THREAD(finish) {
    pthread_mutex_lock(&lock);
    is_done = 1;
    pthread_cond_signal(&changed);
    pthread_mutex_unlock(&lock);
}

THREAD(await_next_millisecond) {
    for (long start = milliseconds(); milliseconds() == start;)
        rounds_began = start, pthread_cond_broadcast(&unheard);
    finish(0);
}

static _Atomic long turn, misses;

THREAD(watchdog) { sleep(30), abort(); }

THREAD(spin_for_turn) {
    for (int round = 0; round < 200; round++, turn++)
        while (turn % 2 != id)
            __builtin_ia32_pause();
}

/* No two of its rounds leave the program in the same state. */
THREAD(allocate_for_turn) {
    for (int round = 0; round < 10; round++, turn++)
        while (turn % 2 != id) {
            long *volatile kept = malloc(sizeof *kept);
            *kept = misses++;
            free(kept);
        }
}

static void ignore(int number) { (void)number; }

int main(int argc, char **argv) {
    CHECK(argc > 1);
    if (!strcmp(argv[1], "profiled")) {
        signal(SIGPROF, ignore);
        CHECK(setitimer(ITIMER_PROF, &(struct itimerval){{0, 1}, {0, 1}}, NULL) == 0);
        for (int round = 0; round < 300; round++)
            CHECK(access("/", F_OK) == 0 && sched_yield() == 0);
        return 0;
    }
    if (!strcmp(argv[1], "spins") || !strcmp(argv[1], "allocates")) {
        spawn(watchdog, 0);
        run_threads(argv[1][0] == 's' ? spin_for_turn : allocate_for_turn, 2);
        return 0;
    }
    int polls = !strcmp(argv[1], "polls");
    pthread_t other = spawn(polls ? finish : await_next_millisecond, 0);
    struct timespec limit;
    clock_gettime(CLOCK_REALTIME, &limit);
    limit.tv_sec += 5;
    for (int has_seen = 0; !has_seen;) {
        pthread_mutex_lock(&lock);
        if (polls)
            milliseconds();
        else
            CHECK(is_done || pthread_cond_timedwait(&changed, &lock, &limit) == 0);
        has_seen = is_done;
        pthread_mutex_unlock(&lock);
    }
    join(other);
}
