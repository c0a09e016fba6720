/* What the test programs share. Each one checks itself, and prints something that depends on the
 * schedule or on its inputs, so that an inexact replay shows. */
#pragma once
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

/* For comparing with sanitizers, at -O0. These programs use `volatile` only to keep their accesses at -O2. */
#ifdef UNCHECKED
#define CHECK(condition) ((void)(condition))
#ifndef __cplusplus
#define volatile
#endif
#else
#define CHECK(condition)                                                                           \
    ((condition) ? (void)0                                                                         \
                 : (fprintf(stderr, "%s:%d: failed: %s (errno %d)\n", __FILE__, __LINE__,          \
                            #condition, errno),                                                    \
                    abort()))
#endif

/* Defines a thread's start function, which gets a number. */
#define THREAD(name)                                                                               \
    static void name##_body(long id);                                                              \
    static void *name(void *id) {                                                                  \
        name##_body((long)id);                                                                     \
        return NULL;                                                                               \
    }                                                                                              \
    static void name##_body(long id __attribute__((unused)))

static inline pthread_t spawn(void *(*start)(void *), long id) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, start, (void *)id) == 0);
    return thread;
}

static inline void join(pthread_t thread) { CHECK(pthread_join(thread, NULL) == 0); }

/* Runs threads 0 to count - 1, and joins them. */
static inline void run_threads(void *(*start)(void *), long count) {
    pthread_t *threads = (pthread_t *)calloc(count, sizeof *threads);
    for (long id = 0; id < count; id++)
        threads[id] = spawn(start, id);
    for (long id = 0; id < count; id++)
        join(threads[id]);
    free(threads);
}

static inline struct timespec in_ms(clockid_t clock, long ms) {
    struct timespec at;
    clock_gettime(clock, &at);
    at.tv_nsec += ms % 1000 * 1000000;
    at.tv_sec += ms / 1000 + at.tv_nsec / 1000000000;
    at.tv_nsec %= 1000000000;
    return at;
}

static inline long now_us(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static inline void handle(int signal, void (*handler)(int), int flags) {
    struct sigaction action;
    memset(&action, 0, sizeof action);
    action.sa_handler = handler;
    action.sa_flags = flags;
    CHECK(sigaction(signal, &action, NULL) == 0);
}

static inline sigset_t mask_one(int how, int signal) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, signal);
    pthread_sigmask(how, &set, NULL);
    return set;
}

/* A program in bugs/ is its own corrected twin when it is built with -DFIXED. */
#ifdef FIXED
#define FIX(statement) statement
#define FIX_IF(condition) if (condition)
#define BUG(statement)
#else
#define FIX(statement)
#define FIX_IF(condition)
#define BUG(statement) statement
#endif

/* Runs a statement in a child process, and gives its pid. */
#define FORK(statement)                                                                            \
    ({                                                                                             \
        fflush(stdout);                                                                            \
        pid_t forked_ = fork();                                                                    \
        CHECK(forked_ >= 0);                                                                       \
        if (forked_ == 0) {                                                                        \
            statement;                                                                             \
            exit(0);                                                                               \
        }                                                                                          \
        forked_;                                                                                   \
    })

static inline int reap(pid_t child) {
    int status;
    CHECK(waitpid(child, &status, 0) == child);
    return status;
}

static inline void *shared_memory(size_t size) {
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}
