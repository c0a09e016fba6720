/* Programs that are easy to misjudge. The first argument chooses one. */
#include "../test.h"
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static volatile long counter;
static void (*generated)(volatile long *);
static const char *mode;

#define IS(name) (!strcmp(mode, name))
#define TEN(step) step step step step step step step step step step

/* A profile takes far longer over these accesses than the program does. */
THREAD(add_often) {
    for (long round = 0; round < 25000000; round++) {
        TEN(counter++;)
    }
}

THREAD(add) { counter = counter + 1; /* mark: add */ }

THREAD(add_later) { sleep(30), counter = -1; }

THREAD(lock_and_add) {
    for (int round = 0; round < 100; round++)
        pthread_mutex_lock(&lock), pthread_mutex_unlock(&lock);
    add_body(id);
}

THREAD(add_by_generated_code) { generated(&counter); }

THREAD(lock_often) {
    for (int round = 0; round < 5000; round++)
        pthread_mutex_lock(&lock), pthread_mutex_unlock(&lock);
}

/* Whether this is the nth time that the program has run in this folder. */
static int is_run(long nth) {
    int runs = open("runs", O_WRONLY | O_CREAT | O_APPEND, 0600);
    return write(runs, "x", 1) == 1 && lseek(runs, 0, SEEK_CUR) == nth;
}

static int is_traced(void) {
    char text[4096] = "", *end = text;
    for (int status = open("/proc/self/status", O_RDONLY); read(status, end, 7) > 0;)
        end += strlen(end);
    return !strstr(text, "\nTracerPid:\t0\nUid:");
}

int main(int argc, char **argv) {
    mode = argv[1];
    if (IS("slow") || IS("slow-abort")) {
        run_threads(add_often, 1);
        CHECK(IS("slow"));
    } else if (IS("slow-then-waits")) {
        run_threads(add, 1);
        if (is_run(2))
            run_threads(add_often, 1);
        pthread_t sleeper = spawn(add_later, 0);
        for (volatile long rounds = 0; counter != -1; rounds++) {
        }
        join(sleeper);
    } else if (IS("computes")) {
        run_threads(add, 1);
        for (unsigned long n = 27, rounds = 0; rounds < 1UL << 40; rounds++)
            counter = n = n % 2 ? 3 * n + 1 : n / 2;
    } else if (IS("polls") || IS("slow-path")) {
        /* Only a lost update leads into either loop. The second ends, and is quick natively. */
        run_threads(add, 2);
        for (long tries = 0; counter != 2 && (IS("polls") || tries < 2000000); tries++)
            IS("polls") ? usleep(100 + tries % 7) : getpid();
    } else if (IS("long-shrink")) {
        run_threads(lock_and_add, 2);
        CHECK(counter == 2);
    } else if (IS("once")) {
        run_threads(add, argc > 2 ? 2 : 1);
        return is_run(1) ? 3 : argc > 2 && counter != 2 ? 4 : 0;
    } else if (IS("ptrace")) {
        run_threads(add, 1);
        CHECK(argc < 3 || creat(argv[2], 0600) >= 0);
        return ptrace(PTRACE_TRACEME, 0, 0, 0) != 0;
    } else if (IS("status")) {
        run_threads(add, 1);
        return is_traced() && raise(SIGTRAP);
    } else if (IS("generated")) {
        void *code = mmap(NULL, 4096, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        generated = memcpy(code, "\xc3", 1); /* ret */
        CHECK(!mprotect(code, 4096, PROT_READ | PROT_EXEC));
        run_threads(add_by_generated_code, 2);
        munmap(code, 4096);
    } else if (IS("child")) {
        run_threads(add, 1);
        return system("true");
    } else if (IS("long")) {
        run_threads(lock_often, 2);
    } else if (IS("undumpable")) {
        char line[64];
        CHECK(!prctl(PR_SET_DUMPABLE, 0) && !prctl(PR_GET_DUMPABLE) && fgets(line, sizeof line, stdin));
        fputs(line, stdout);
    }
}
