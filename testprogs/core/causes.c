/* Failures that are easily explained wrongly. The argument chooses one. */
#include "../test.h"
#include <poll.h>
#include <spawn.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER, other = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int level, ready, ends[2];

static __attribute__((noinline)) int get(int *place) { return __atomic_load_n(place, __ATOMIC_SEQ_CST); }
static __attribute__((noinline)) void put(int *place, int value) { __atomic_store_n(place, value, __ATOMIC_SEQ_CST); }

THREAD(raise_level) {
    pthread_setname_np(pthread_self(), id ? "second" : "first");
    int seen = get(&level); /* mark: gets */
    put(&level, seen + 1);  /* mark: puts */
}

static void wrapped(void) { run_threads(raise_level, 2), CHECK(level == 2); }

THREAD(close_twice) {
    int file = dup(0);
    close(file);
    close(file); /* mark: again */
}

static void descriptor(void) {
    pthread_t thread = spawn(close_twice, 0);
    CHECK(write(open("/dev/null", O_WRONLY), "x", 1) == 1);
    join(thread);
}

static void nothing(int signal __attribute__((unused))) {}
THREAD(feed) { CHECK(write(ends[1], "x", 1) == 1); }

static void interrupted(void) {
    CHECK(pipe(ends) == 0);
    handle(SIGCHLD, nothing, SA_RESTART);
    FORK(usleep(1000));
    spawn(feed, 0);
    CHECK(poll(&(struct pollfd){ends[0], POLLIN, 0}, 1, -1) == 1);
}

static void count(int signal __attribute__((unused))) { pthread_mutex_lock(&lock), level++, pthread_mutex_unlock(&lock); }

static void handler(void) {
    handle(SIGCHLD, count, SA_RESTART);
    pid_t child = FORK();
    for (int round = 0; round < 4; round++)
        count(0);
    reap(child);
}

static int start(char *path) {
    pid_t child;
    return posix_spawn(&child, path, NULL, NULL, (char *[]){path, NULL}, NULL) || reap(child);
}

THREAD(helper) { CHECK(start("/bin/true") == 0); }

static void busy(void) {
    pthread_t thread = spawn(helper, 0);
    int file = open("script", O_CREAT | O_WRONLY | O_CLOEXEC, 0700);
    CHECK(write(file, "#!/bin/sh\n", 10) == 10 && close(file) == 0 && start("./script") == 0);
    join(thread);
}

THREAD(cross) {
    pthread_mutex_lock(id ? &lock : &other), pthread_mutex_lock(id ? &other : &lock);
    pthread_mutex_unlock(&lock), pthread_mutex_unlock(&other);
}

THREAD(idle) {
    static pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&own), pthread_cond_wait(&changed, &own), pthread_mutex_unlock(&own);
}

static void give_up(int signal __attribute__((unused))) { abort(); }

static void alarmed(void) {
    handle(SIGALRM, give_up, 0), alarm(30);
    for (int idler = 0; idler < 6; idler++)
        spawn(idle, 0);
    run_threads(cross, 2);
}

THREAD(come_up) { pthread_mutex_lock(&lock), ready = 1, pthread_mutex_unlock(&lock); }

/* The last signal before the wait is the waiter's own. */
static void own_signal(void) {
    spawn(come_up, 0), usleep(1000);
    pthread_mutex_lock(&lock);
    level = ready;
    pthread_cond_signal(&changed);
    while (!level)
        pthread_cond_wait(&changed, &lock);
}

THREAD(pass) {
    pthread_mutex_lock(&lock);
    while (!level)
        pthread_cond_wait(&changed, &lock);
    if (!ready)
        level = 0; /* mark: shuts */
    pthread_mutex_unlock(&lock);
}

static void stolen(void) {
    pthread_t first = spawn(pass, 0), second = spawn(pass, 1);
    pthread_mutex_lock(&lock), level = 1, pthread_cond_broadcast(&changed), pthread_mutex_unlock(&lock);
    pthread_mutex_lock(&lock), ready = 1, pthread_mutex_unlock(&lock);
    join(first), join(second);
}

/* It has been woken, has done its job, and waits for the next. What is lost is its count. */
THREAD(serve) {
    for (;;) {
        pthread_mutex_lock(&lock);
        while (!ready)
            pthread_cond_wait(&changed, &lock);
        ready = 0, level++;
        pthread_mutex_unlock(&lock);
    }
}

static void miscounted(void) {
    pthread_t thread = spawn(serve, 0);
    pthread_mutex_lock(&lock), ready = 1, pthread_mutex_unlock(&lock);
    pthread_mutex_lock(&lock), level = 0, pthread_cond_signal(&changed), pthread_mutex_unlock(&lock);
    sleep(5);
    if (!get(&level))
        join(thread);
}

THREAD(nap) { usleep(*(int *)id); }

/* Only the time that it measures decides. */
static void measured(void) {
    int *length = malloc(sizeof *length);
    long began = now_us();
    *length = 1000;
    pthread_t thread = spawn(nap, (long)length);
    usleep(10000), join(thread), free(length);
    CHECK(now_us() - began < 10900);
}

#define CASE(name) strcmp(words[1], #name) ? (void)0 : name()

int main(int count, char **words) {
    CHECK(count == 2);
    CASE(wrapped), CASE(descriptor), CASE(interrupted), CASE(handler), CASE(busy), CASE(alarmed);
    CASE(own_signal), CASE(stolen), CASE(miscounted), CASE(measured);
}
