/* Does what its first argument says with the world outside. */
#include "../test.h"

static volatile int released;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static sem_t signalled;

static void on_signal(int signal) { dprintf(1, "signal %d\n", signal), sem_post(&signalled); }

THREAD(copy) {
    char line[4096];
    while (fgets(line, sizeof line, stdin))
        printf("%ld: %s", id, line); /* mark: copy */
}

THREAD(count_while_waiting) {
    volatile long rounds = 0;
    while (!released) /* mark: starve */
        rounds++;     /* mark: count */
}

THREAD(chatter) {
    for (long round = 0;; round++) {
        pthread_mutex_lock(&lock);
        dprintf(1, "%ld %ld\n", id, round);
        pthread_mutex_unlock(&lock);
        usleep(1000); /* mark: chatter */
    }
}

int main(int argc, char **argv) {
    const char *mode = argv[1];
    if (!strcmp(mode, "copy")) {
        CHECK(argc < 3 || freopen(argv[2], "r", stdin));
        run_threads(copy, 2);
    } else if (!strcmp(mode, "starve")) {
        pthread_t thread = spawn(count_while_waiting, 0);
        usleep(10000);
        released = 1;
        join(thread);
    } else if (!strcmp(mode, "chatter")) {
        run_threads(chatter, 2);
    } else if (!strcmp(mode, "signal")) {
        sem_init(&signalled, 0, 0);
        handle(SIGUSR1, on_signal, SA_RESTART);
        dprintf(1, "%d\n", getpid());
        sem_wait(&signalled);
    } else if (!strcmp(mode, "processors")) {
        cpu_set_t set;
        sched_getaffinity(0, sizeof set, &set);
        printf("%d\n", CPU_COUNT(&set));
    } else {
        for (int i = 2; i < argc; i++)
            puts(!strcmp(mode, "env") ? getenv(argv[i]) ?: "unset" : argv[i]);
    }
}
