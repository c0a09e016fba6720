/* Programs whose verdict is easy to lay at the wrong door. The first argument chooses one. */
#include "../test.h"
#include <stdatomic.h>
#include <sys/ptrace.h>
#include <sys/stat.h>
#include <sys/time.h>

#define IS(name) (!strcmp(argv[1], name))

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static volatile long counter, handled;
static atomic_int state;

THREAD(nothing) {}

THREAD(add_around_a_yield) {
    for (int round = 0; round < 200; round++) {
        pthread_mutex_lock(&lock);
        long seen = counter;
        pthread_mutex_unlock(&lock), sched_yield(), pthread_mutex_lock(&lock);
        counter = seen + 1;
        pthread_mutex_unlock(&lock);
    }
}

THREAD(announce) { state = 1; }

THREAD(pin) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(id, &one);
    CHECK(sched_setaffinity(0, sizeof one, &one) == 0);
}

static void add_in_handler(int signal) { (void)signal, counter++, handled++; }

int main(int argc, char **argv) {
    CHECK(argc > 1);
    if (IS("always-lost")) {
        run_threads(add_around_a_yield, 4);
        CHECK(counter == 800);
    } else if (IS("broken")) {
        run_threads(nothing, 2);
        CHECK(counter == 1);
    } else if (IS("timer")) {
        handle(SIGALRM, add_in_handler, 0);
        setitimer(ITIMER_REAL, &(struct itimerval){{0, 100}, {0, 100}}, NULL);
        for (int round = 0; round < 300000; round++)
            counter = counter + 1;
        signal(SIGALRM, SIG_IGN);
        CHECK(counter == 300000 + handled);
    } else if (IS("sleeps")) {
        pthread_t other = spawn(announce, 0);
        usleep(atoi(argv[2]) * 1000);
        CHECK(state == 1);
        join(other);
    } else if (IS("pins")) {
        join(spawn(pin, atoi(argv[2])));
    } else if (IS("untraced-chmod")) {
        CHECK(ptrace(PTRACE_TRACEME, 0, 0, 0) == 0);
        CHECK(chmod("kept", 0600) == 0);
    } else if (IS("waits")) {
        run_threads(nothing, 1);
        for (;;)
            counter++;
    }
}
