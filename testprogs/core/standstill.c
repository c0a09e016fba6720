/* Threads beside one that wakes once a minute. The argument chooses what they do. */
#include "../test.h"

static pthread_mutex_t first = PTHREAD_MUTEX_INITIALIZER, second = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static volatile int flags;

THREAD(harness) {
    for (;;)
        sleep(60), puts("still running");
}

THREAD(cycle) {
    pthread_mutex_lock(id ? &first : &second);
    pthread_mutex_lock(id ? &second : &first);
    pthread_mutex_unlock(&first), pthread_mutex_unlock(&second);
}

THREAD(lost_wakeup) {
    pthread_mutex_lock(&first);
    if (id)
        pthread_cond_signal(&changed);
    else
        pthread_cond_wait(&changed, &first);
    pthread_mutex_unlock(&first);
}

THREAD(lost_flag) {
    flags |= 1 << id;
    while (flags != 3) {
    }
}

/* Hours of short sleeps, and yet it ends. */
THREAD(patient) {
    for (int round = 0; round < 200 * (id + 1); round++)
        sleep(30);
}

int main(int argc, char **argv) {
    spawn(harness, argc);
    if (!strcmp(argv[1], "cycle"))
        run_threads(cycle, 2);
    else if (!strcmp(argv[1], "lost-wakeup"))
        run_threads(lost_wakeup, 2);
    else if (!strcmp(argv[1], "lost-flag"))
        run_threads(lost_flag, 2);
    else
        run_threads(patient, 2);
}
