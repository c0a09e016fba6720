/* The fixed part of every made-up program. The generator adds THREADS and work(). */
#include "test.h"
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/random.h>
#include <sys/socket.h>

volatile unsigned long state;
volatile unsigned long *common;
long tickets, arrived;
int pipe_ends[2], socket_ends[2], event;
pthread_t main_thread;
pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER, inherit;
pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
pthread_rwlock_t shared = PTHREAD_RWLOCK_INITIALIZER;
pthread_once_t once = PTHREAD_ONCE_INIT;
pthread_spinlock_t spin;
pthread_barrier_t barrier;
sem_t tokens;

static void work(long id);

/* Unlocked on purpose: the result records the order of everything. */
void mix(unsigned long value) { state = state * 31 + value; }
void first(void) { mix(gettid()); }
void on_signal(int number) { mix(number); }
void *helper(void *id) { return mix((long)id), NULL; }

void pass_through(int to, int from, long value) {
    CHECK(write(to, &value, sizeof value) == sizeof value);
    CHECK(read(from, &value, sizeof value) == sizeof value);
    mix(value);
}

void talk_to_child(long value) {
    int ends[2];
    CHECK(pipe2(ends, O_CLOEXEC) == 0);
    pid_t child = fork();
    if (child == 0) {
        value += state + getpid() + getppid();
        _exit(write(ends[1], &value, sizeof value));
    }
    CHECK(read(ends[0], &value, sizeof value) == sizeof value);
    mix(value + reap(child));
    close(ends[0]), close(ends[1]);
}

void use_file(int leaves_it) {
    char name[] = "fileXXXXXX";
    struct stat about;
    int file = mkstemp(name);
    CHECK(dprintf(file, "%lx", state) > 0 && stat(name, &about) == 0 && close(file) == 0);
    mix(about.st_ino + about.st_size + about.st_mtim.tv_nsec + name[9]);
    CHECK(leaves_it || unlink(name) == 0);
}

void meet(void) {
    pthread_mutex_lock(&lock);
    long everyone = (arrived++ / THREADS + 1) * THREADS;
    pthread_cond_broadcast(&changed);
    while (arrived < everyone)
        pthread_cond_wait(&changed, &lock), mix(1);
    pthread_mutex_unlock(&lock);
}

THREAD(worker) { work(id); }

int main(void) {
    pthread_mutexattr_t kind;
    pthread_mutexattr_init(&kind);
    pthread_mutexattr_setprotocol(&kind, PTHREAD_PRIO_INHERIT);
    pthread_mutex_init(&inherit, &kind);
    pthread_spin_init(&spin, 0);
    pthread_barrier_init(&barrier, NULL, THREADS);
    sem_init(&tokens, 0, 0);
    CHECK(pipe(pipe_ends) == 0 && socketpair(AF_UNIX, SOCK_STREAM, 0, socket_ends) == 0);
    event = eventfd(0, EFD_SEMAPHORE);
    main_thread = pthread_self();
    common = shared_memory(sizeof *common);
    handle(SIGUSR1, on_signal, SA_RESTART);
    run_threads(worker, THREADS);
    printf("%lx\n", state);
}
