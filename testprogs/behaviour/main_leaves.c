/* Threads create threads, and main leaves first. One of them joins main. */
#include "../test.h"

static pthread_t main_thread;

THREAD(leaf) { printf("leaf %ld\n", id); }

THREAD(branch) {
    run_threads(leaf, 2);
    if (id == 0)
        join(main_thread);
    printf("branch %ld\n", id);
}

int main(void) {
    main_thread = pthread_self();
    spawn(branch, 0);
    spawn(branch, 1);
    pthread_exit(NULL);
}
