/* A thread is signalled again and again while it can run but is not running. */
#include "../test.h"

static pthread_t main_thread;
static _Atomic long handled;

static void count(int signal) {
    handled += signal > 0;
    sched_yield();
}

THREAD(pester) {
    for (int i = 0; i < 12; i++)
        pthread_kill(main_thread, SIGUSR1), sched_yield();
}

int main(void) {
    main_thread = pthread_self();
    handle(SIGUSR1, count, SA_RESTART);
    run_threads(pester, 3);
    printf("%ld\n", handled);
}
