// Writes often, and meets what can go wrong with one.
#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

enum { OFTEN = 600 };

static volatile long shared;
static volatile sig_atomic_t signals;
static char block[100000];

static void put(int file, long value) {
    char line[32];
    int length = snprintf(line, sizeof line, "%ld\n", value);
    assert(write(file, line, length) == length);
}

static void warm_up(int file) {
    for (int round = 0; round < OFTEN; round++) put(file, round);
}

static void count_signal(int number) {
    (void)number;
    signals++;
}

static void write_in_handler(int number) {
    (void)number;
    assert(write(1, "signal\n", 7) == 7);
}

static void *race(void *unused) {
    for (int round = 0; round < 3000; round++) {
        for (int step = 0; step < round % 7 * 300; step++) shared++;
        // Enough readings in a row to open a batch of those.
        for (int look = 0; look < 12 && round % 500 == 0; look++) {
            struct timespec now;
            clock_gettime(CLOCK_MONOTONIC, &now);
            shared += now.tv_nsec % 10;
        }
        put(1, shared);
    }
    return unused;
}

static void racing(void) {
    signal(SIGALRM, write_in_handler);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 3000}, {0, 3000}}, NULL);
    pthread_t threads[3];
    for (int index = 0; index < 3; index++) pthread_create(&threads[index], NULL, race, NULL);
    for (int index = 0; index < 3; index++) pthread_join(threads[index], NULL);
}

static void *drain(void *file) {
    static char room[5000];
    long total = 0;
    for (long got; (got = read((long)file, room, sizeof room)) > 0;) total += got;
    return (void *)total;
}

// The descriptor comes to stand for a pipe that fills up, without a call that stops the thread.
static void fill_pipe(int file, int reading, int writing) {
    pthread_t reader;
    void *total;
    pthread_create(&reader, NULL, drain, (void *)(long)reading);
    dup2(writing, file);
    for (int round = 0; round < 100; round++) assert(write(file, block, 4000) == 4000);
    close(file), close(writing);
    pthread_join(reader, &total);
    assert((long)total == 400000);
}

static void redirected(void) {
    int ends[2], file = open("log", O_WRONLY | O_CREAT | O_TRUNC, 0600), output = dup(1);
    assert(pipe(ends) == 0);
    warm_up(1);
    fill_pipe(1, ends[0], ends[1]);
    dup2(output, 1);
    // The FIFO may well get the file's inode.
    warm_up(file);
    close(file), unlink("log"), mkfifo("log", 0600);
    int reading = open("log", O_RDONLY | O_NONBLOCK);
    fcntl(reading, F_SETFL, 0);
    fill_pipe(100, reading, open("log", O_WRONLY));
    unlink("log");
}

static void report(int file, const void *bytes, size_t length) {
    errno = 0;
    long result = write(file, bytes, length);
    printf("%ld %d %d\n", result, errno, signals);
}

static void odd(void) {
    sigset_t faults;
    sigemptyset(&faults), sigaddset(&faults, SIGSEGV), sigprocmask(SIG_BLOCK, &faults, NULL);
    signal(SIGSEGV, count_signal), signal(SIGXFSZ, count_signal);
    int files[] = {open("/dev/null", O_WRONLY), open("log", O_WRONLY | O_CREAT | O_TRUNC, 0600)};
    size_t lengths[] = {0, 1, 4096, 4097, 65535, 65536, sizeof block, -1, -5000};
    for (int index = 0; index < 2; index++) {
        warm_up(files[index]);
        for (size_t size = 0; size < sizeof lengths / sizeof *lengths; size++) {
            report(files[index], block, lengths[size]);
            report(files[index], (void *)(8 + shared), lengths[size]);
        }
    }
    rlim_t end = lseek(files[1], 0, SEEK_CUR);
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){end + 25, RLIM_INFINITY});
    for (int round = 0; round < 5; round++) report(files[1], block, 10);
    close(files[1]);
    report(files[1], block, 1);
    sigprocmask(SIG_BLOCK, NULL, &faults);
    printf("%d %d\n", sigismember(&faults, SIGSEGV), signal(SIGSEGV, SIG_DFL) == count_signal);
}

// The handler has run, once, by the time that the call returns.
static void unread(void) {
    signal(SIGPIPE, count_signal);
    while (write(1, block, 100) == 100) assert(signals == 0);
    fprintf(stderr, "%s after %d signal\n", strerror(errno), signals);
}

// A call keeps the flags and its arguments. This one is also made with other numbers than that of `write`.
static void by_hand(void) {
    for (long round = 0; round < 3 * OFTEN; round++) {
        long call = round % 3 ? 1 : 39, file = 1, length = 2, result;
        const char *text = "x\n", *given = text;
        char carry;
        __asm__ volatile("cmp $1000, %[round]; jb 1f; std; 1: bt $0, %[round];"
                         "mov %[call], %%rax; nop; nop; syscall; setc %[carry]; cld"
                         : "=&a"(result), "+D"(file), "+S"(text), "+d"(length), [carry] "=&r"(carry)
                         : [round] "r"(round), [call] "r"(call)
                         : "rcx", "r11", "memory");
        assert(result == (call == 1 ? 2 : getpid()) && carry == round % 2);
        assert(file == 1 && text == given && length == 2);
    }
}

// Each write moves the file's bytes, and so changes its own buffer.
static void in_place(void) {
    int file = open("log", O_RDWR | O_CREAT | O_TRUNC, 0600);
    warm_up(file);
    const char *mapped = mmap(NULL, 2000, PROT_READ, MAP_SHARED, file, 0);
    for (int round = 0; round < 20; round++) assert(lseek(file, 0, SEEK_SET) == 0 && write(file, mapped + 500, 1000) == 1000);
}

static void filtered(void) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_fstat, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    assert(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    assert(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, steps}) == 0);
    warm_up(1);
}

static void deep_stack(void) {
    assert(setrlimit(RLIMIT_STACK, &(struct rlimit){100 << 20, 100 << 20}) == 0);
    warm_up(1);
    volatile char deep[(80 << 20) + shared];
    for (long end = sizeof deep; end > 0; end -= 1 << 20) deep[end - 1] = 1;
}

static void forked(void) {
    int ends[2];
    assert(pipe(ends) == 0);
    warm_up(1);
    if (fork() == 0) warm_up(1), _exit(0);
    close(ends[1]);
    assert(read(ends[0], block, 1) == 0);
    warm_up(1);
}

int main(int count, char **arguments) {
    const struct {
        const char *name;
        void (*run)(void);
    } modes[] = {
        {"racing", racing},     {"redirected", redirected}, {"odd", odd},
        {"unread", unread},     {"by-hand", by_hand},   {"in-place", in_place},     {"forked", forked},
        {"filtered", filtered}, {"deep", deep_stack},
    };
    for (size_t index = 0; index < sizeof modes / sizeof *modes; index++)
        if (count > 1 && !strcmp(arguments[1], modes[index].name)) return modes[index].run(), 0;
    return 2;
}
