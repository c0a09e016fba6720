/* Makes up calls from the seed in its argument. What it prints does not depend on the schedule.
 * With a second argument, it compares that with a file instead. */
#include "../test.h"
#include <ftw.h>
#include <netinet/in.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/msg.h>
#include <sys/resource.h>
#include <sys/sem.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <sys/timerfd.h>
#include <sys/uio.h>
#include <sys/un.h>
#include <termios.h>

/* The first few carry a stream of bytes, and the next few whole messages. */
enum Kind { PIPE, FIFO, LOCAL, TCP, TERMINAL, PACKETS, DATAGRAMS, UDP, EVENT, DISK, MEMORY, KINDS };

typedef struct {
    enum Kind kind;
    int from, to;
} Channel;

static __thread uint64_t dice;
static __thread char bytes[1 << 17];

static unsigned below(unsigned bound) {
    dice = dice * 6364136223846793005u + 1442695040888963407u;
    return (dice >> 33) % bound;
}

#define PICK(...) ((long[]){__VA_ARGS__}[below(sizeof((long[]){__VA_ARGS__}) / sizeof(long))])
#define SHOW(call) show(#call, (long)(call))

static long show(const char *call, long result) {
    printf("%.60s: %ld %s\n", call, result, result < 0 ? strerror(errno) : "");
    return result;
}

static int is_socket(Channel channel) {
    return channel.kind == LOCAL || channel.kind == TCP || (channel.kind >= PACKETS && channel.kind <= UDP);
}

static void connect_over_loopback(int type, int ends[2]) {
    struct sockaddr_in address = {AF_INET, 0, {htonl(INADDR_LOOPBACK)}, {0}};
    socklen_t size = sizeof address;
    int server = socket(AF_INET, type, 0);
    ends[1] = socket(AF_INET, type, 0);
    CHECK(!bind(server, (void *)&address, size) && !getsockname(server, (void *)&address, &size));
    CHECK((type == SOCK_DGRAM || !listen(server, 1)) && !connect(ends[1], (void *)&address, size));
    ends[0] = type == SOCK_DGRAM ? dup(server) : accept(server, NULL, NULL);
    close(server);
}

static Channel make(enum Kind kind) {
    int ends[2] = {-1, -1};
    struct termios raw;
    if (kind == PIPE) {
        CHECK(pipe(ends) == 0);
    } else if (kind == FIFO || kind == DISK) {
        CHECK(mknod("node", (kind == FIFO ? S_IFIFO : S_IFREG) | 0600, 0) == 0);
        ends[0] = open("node", O_RDONLY | O_NONBLOCK), ends[1] = open("node", O_WRONLY);
        CHECK(!fcntl(ends[0], F_SETFL, 0) && !unlink("node"));
    } else if (kind == TCP || kind == UDP) {
        connect_over_loopback(kind == TCP ? SOCK_STREAM : SOCK_DGRAM, ends);
    } else if (kind == TERMINAL) {
        CHECK((ends[0] = posix_openpt(O_RDWR | O_NOCTTY)) >= 0 && !unlockpt(ends[0]));
        CHECK(!tcgetattr(ends[1] = open(ptsname(ends[0]), O_RDWR | O_NOCTTY), &raw));
        cfmakeraw(&raw), tcsetattr(ends[1], TCSANOW, &raw);
    } else if (kind == EVENT || kind == MEMORY) {
        ends[1] = dup(ends[0] = kind == EVENT ? eventfd(0, 0) : memfd_create("memory", 0));
    } else {
        int type = kind == LOCAL ? SOCK_STREAM : kind == PACKETS ? SOCK_SEQPACKET : SOCK_DGRAM;
        CHECK(socketpair(AF_UNIX, type, 0, ends) == 0);
    }
    printf("kind %d\n", kind);
    return (Channel){kind, ends[0], ends[1]};
}

/* One of the calls that read or write. Those from the fourth on are for sockets. */
static long move(int variant, int writes, int file, char *data, size_t size, int flags) {
    struct iovec parts[2] = {{data, size / 3}, {data + size / 3, size - size / 3}};
    struct mmsghdr many = {.msg_hdr = {.msg_iov = parts, .msg_iovlen = 2}};
    long result;
    switch (variant) {
    case 0:
        return writes ? write(file, data, size) : read(file, data, size);
    case 1:
        return (writes ? writev : readv)(file, parts, 2);
    case 2:
        return (writes ? pwritev2 : preadv2)(file, parts, 2, -1, 0);
    case 3:
        return writes ? send(file, data, size, flags) : recv(file, data, size, flags);
    case 4:
        return writes ? sendmsg(file, &many.msg_hdr, flags) : recvmsg(file, &many.msg_hdr, flags);
    default:
        result = writes ? sendmmsg(file, &many, 1, flags) : recvmmsg(file, &many, 1, flags, NULL);
        return result == 1 ? many.msg_len : result;
    }
}

/* One of the calls that wait for a descriptor. */
static long await(int file, short events, int ms) {
    struct pollfd polled = {file, events, 0};
    struct epoll_event event = {events, {0}};
    struct timespec length = {0, ms * 1000000L}, *limit = ms < 0 ? NULL : &length;
    fd_set set;
    FD_ZERO(&set);
    FD_SET(file, &set);
    int variant = below(4), all = variant == 3 ? epoll_create1(0) : -1;
    long result = variant == 0   ? poll(&polled, 1, ms)
                  : variant == 1 ? ppoll(&polled, 1, limit, NULL)
                  : variant == 2 ? pselect(file + 1, events == POLLIN ? &set : NULL, events == POLLOUT ? &set : NULL,
                                           events == POLLPRI ? &set : NULL, limit, NULL)
                  : epoll_ctl(all, EPOLL_CTL_ADD, file, &event) ?: epoll_wait(all, &event, 1, ms);
    if (all >= 0)
        close(all);
    return result < 0 ? result : result * 1000 + polled.revents;
}

/* Calls of any kind on both ends, sensible or not. None can wait for long. */
static void alone(void) {
    Channel channel = make(PICK(PIPE, FIFO, LOCAL, TCP, PACKETS, DATAGRAMS, UDP, EVENT, DISK, MEMORY));
    Channel other = make(PICK(PIPE, PIPE, LOCAL, MEMORY));
    int ends[] = {channel.from, channel.to, other.from, other.to};
    struct timeval limit = {0, 1000};
    int has_limits = is_socket(channel) && below(2);
    for (int index = 0; index < 4; index++)
        if (index < 2 && has_limits)
            setsockopt(ends[index], SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
        else
            fcntl(ends[index], F_SETFL, O_NONBLOCK);
    for (int step = 0; step < 10; step++) {
        int variant = below(6), from = ends[!below(8)], to = ends[!!below(8)];
        size_t size = PICK(0, 1, 8, 8, 100, 4096, 5000);
        char *data = below(12) ? bytes : NULL;
        printf("variant %d, size %zu, %s, ", variant, size, data ? "buffer" : "no buffer");
        memset(bytes, 1, 8);
        switch (below(12)) {
        case 0 ... 3:
            SHOW(move(variant, 1, to, data, size, PICK(0, 0, MSG_DONTWAIT, MSG_NOSIGNAL, MSG_EOR)));
            break;
        case 4 ... 7:
            SHOW(move(variant, 0, from, data, size,
                      PICK(0, 0, MSG_DONTWAIT, MSG_PEEK, MSG_WAITALL, MSG_TRUNC, MSG_OOB, MSG_ERRQUEUE)));
            break;
        case 8:
            SHOW(await(from, PICK(POLLIN, POLLOUT, POLLPRI), below(2)));
            break;
        case 9:
            SHOW(variant < 2   ? splice(from, NULL, other.to, NULL, size, variant * SPLICE_F_NONBLOCK)
                 : variant < 3 ? tee(from, other.to, size, SPLICE_F_NONBLOCK)
                 : variant < 4 ? splice(other.from, NULL, to, NULL, size, SPLICE_F_NONBLOCK)
                 : variant < 5 ? copy_file_range(from, NULL, other.to, NULL, size, 0)
                               : sendfile(to, other.from, &(off_t){0}, size));
            break;
        case 10:
            SHOW(variant < 2 ? pread(from, data, size, 3) : variant < 4 ? pwrite(to, data, size, 3) : accept(from, 0, 0));
            break;
        default:
            if (variant < 2)
                SHOW(shutdown(to, SHUT_WR));
            else
                SHOW(write(other.to, bytes, size));
        }
    }
    for (int index = 0; index < 4; index++)
        close(ends[index]);
}

static Channel line;
static long total;

THREAD(writer) {
    dice = id;
    for (long sent = 0; sent < total;) {
        long size = line.kind < PACKETS ? PICK(1, 700, 5000, 70000) : 1000;
        size = size < total - sent ? size : total - sent;
        for (long at = 0; at < size; at++)
            bytes[at] = (sent + at) * 7;
        if (!below(4))
            CHECK(await(line.to, POLLOUT, -1) > 0);
        long moved = move(below(is_socket(line) ? 6 : 3), 1, line.to, bytes, size, 0);
        CHECK(moved == size);
        sent += moved;
    }
}

/* A thread or a child writes, and every byte arrives once and in order. */
static void together(void) {
    line = make(below(EVENT));
    total = line.kind < PACKETS ? PICK(1, 9000, 150000) : line.kind == UDP ? 5000 : 40000;
    long seed = below(1000000);
    uint64_t after = dice;
    int forks = below(2);
    pid_t child = forks ? FORK(writer((void *)seed)) : 0;
    pthread_t thread = forks ? 0 : spawn(writer, seed);
    for (long got = 0; got < total;) {
        long size = line.kind < PACKETS ? PICK(300, 4096, 100000) : 2000;
        size = line.kind < PACKETS && size > total - got ? total - got : size;
        int variant = below(is_socket(line) ? 6 : 3), flags = variant > 2 ? PICK(0, MSG_WAITALL) : 0;
        if (!below(4))
            CHECK(await(line.from, POLLIN, -1) > 0);
        long moved = move(variant, 0, line.from, bytes, size, flags);
        CHECK(line.kind >= PACKETS ? moved == 1000 : flags ? moved == size : moved > 0);
        for (long at = 0; at < moved; at++)
            CHECK(bytes[at] == (char)(got++ * 7));
    }
    CHECK(forks ? reap(child) == 0 : pthread_join(thread, NULL) == 0);
    close(line.from), close(line.to);
    dice = after + 1;
}

/* Waits that run out, or are refused. */
static void timing(void) {
    clockid_t clock = PICK(CLOCK_REALTIME, CLOCK_MONOTONIC, CLOCK_BOOTTIME, CLOCK_MONOTONIC_RAW, CLOCK_THREAD_CPUTIME_ID, 10, 99);
    struct timespec length = {PICK(0, 0, 0, -1), PICK(0, 300000, 1000000000)}, now;
    struct itimerspec once = {{0, 0}, length};
    struct sembuf operation = {0, PICK(-1, 0, 1), PICK(0, IPC_NOWAIT)};
    struct { long type; char text[8]; } message = {PICK(0, 1), ""};
    sigset_t unsent = mask_one(SIG_BLOCK, SIGUSR2);
    int timer = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK);
    int set = semget(IPC_PRIVATE, 1, 0600), queue = msgget(IPC_PRIVATE, 0600);
    long began = now_us();
    SHOW(clock_gettime(clock, &now));
    if (SHOW(clock_nanosleep(clock, 0, &length, NULL)) == 0)
        SHOW(now_us() - began >= length.tv_nsec / 1000);
    SHOW(sigtimedwait(&unsent, NULL, &length));
    SHOW(semtimedop(set, &operation, 1, &length));
    SHOW(msgsnd(queue, &message, below(9), 0));
    SHOW(msgrcv(queue, &message, below(9), 0, IPC_NOWAIT));
    if (SHOW(timerfd_settime(timer, PICK(0, TFD_TIMER_ABSTIME), &once, NULL)) == 0 && length.tv_nsec)
        SHOW(await(timer, POLLIN, -1));
    SHOW(read(timer, bytes, PICK(4, 8, 16)));
    semctl(set, 0, IPC_RMID), msgctl(queue, IPC_RMID, NULL), close(timer);
}

static int remove_entry(const char *name, const struct stat *about, int kind, struct FTW *place) {
    (void)about, (void)kind, (void)place;
    return remove(name);
}

/* Calls on a few names, which are gone again afterwards. */
static void naming(void) {
    const char *names[] = {"a", "b", "a/c", "b/../a", "a/", ""};
    struct stat about;
    for (int step = 0; step < 10; step++) {
        const char *name = names[below(6)], *second = names[below(3)];
        int call = below(8), file;
        printf("%s %s ", name, second);
        if (call < 2) {
            file = open(name, PICK(O_RDONLY, O_WRONLY, O_RDWR) | PICK(0, O_CREAT, O_CREAT | O_EXCL, O_TRUNC, O_NOFOLLOW), 0600);
            if (SHOW(file < 0 ? -1 : 0) == 0)
                SHOW(write(file, "text", 4)), close(file);
        } else if (call == 2) {
            SHOW(stat(name, &about) ?: S_ISDIR(about.st_mode) ? 0 : about.st_size * 10 + (long)about.st_nlink);
        } else {
            SHOW(call == 3 ? mkdir(name, 0700) : call == 4 ? rename(name, second) : call == 5 ? link(name, second)
                 : call == 6 ? symlink("b", name) : remove(name));
        }
    }
    /* Renaming can nest folders to any depth. */
    for (int index = 0; index < 2; index++)
        CHECK(nftw(names[index], remove_entry, 8, FTW_DEPTH | FTW_PHYS) == 0 || errno == ENOENT);
}

/* Datagrams between named sockets, until the queue is full. The first carries a descriptor. */
static void posting(void) {
    struct sockaddr_un names[2] = {{AF_UNIX, ""}, {AF_UNIX, ""}}, seen;
    socklen_t sizes[2];
    int ends[2], sent = 0, is_named = below(4);
    for (int index = 0; index < 2; index++) {
        sizes[index] = 3 + sprintf(names[index].sun_path + 1, "%d %*d", index, 9 + below(40), getpid());
        ends[index] = socket(AF_UNIX, SOCK_DGRAM, 0);
        CHECK((index && !is_named) || !bind(ends[index], (void *)&names[index], sizes[index]));
    }
    Channel passed = make(below(KINDS));
    char room[CMSG_SPACE(sizeof(int))] = {0};
    struct msghdr message = {&names[0], sizes[0], NULL, 0, room, sizeof room, 0};
    *CMSG_FIRSTHDR(&message) = (struct cmsghdr){CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS};
    int *carried = (int *)CMSG_DATA(CMSG_FIRSTHDR(&message)), own = *carried = PICK(passed.from, passed.to, 2);
    SHOW(sendmsg(ends[1], &message, 0));
    int flags = PICK(0, MSG_DONTWAIT);
    setsockopt(ends[1], SOL_SOCKET, SO_SNDTIMEO, &(struct timeval){0, 1000}, sizeof(struct timeval));
    while (sendto(ends[1], "x", 1, flags, (void *)&names[0], sizes[0]) == 1)
        sent++;
    SHOW(sent > 0 ? -1 : 0);
    struct stat before, after;
    message.msg_name = &seen, message.msg_namelen = PICK(0, 2, 8, sizeof seen);
    SHOW(recvmsg(ends[0], &message, 0)), SHOW(message.msg_namelen);
    CHECK(!fstat(own, &before) && !fstat(*carried, &after));
    SHOW(before.st_dev == after.st_dev && before.st_ino == after.st_ino && before.st_mode == after.st_mode);
    socklen_t length = PICK(0, 2, 8, sizeof seen), given = length;
    SHOW(recvfrom(ends[0], bytes, 1, 0, (void *)&seen, &length)), SHOW(length);
    SHOW(!memcmp(&seen, &names[1], length < given ? length : given));
    close(*carried), close(passed.from), close(passed.to), close(ends[0]), close(ends[1]);
}

static char stack[1 << 16];
static volatile int handled;
static void count_signal(int number) { handled += number; }
static void leave(int number) { _exit(number); }
static int kill_self(void *number) { return syscall(SYS_kill, syscall(SYS_getpid), (long)number); }

static void signal_without_stack(int flags) {
    sigaltstack(&(stack_t){stack, 0, sizeof stack}, NULL), handle(SIGSEGV, leave, flags);
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    __asm__ volatile("mov $4096, %%rsp; syscall; ud2" : : "a"(SYS_kill), "D"(getpid()), "S"(SIGUSR1));
}

/* Signals that are pending as a wait begins, that find no stack, or that end a child in its parent's memory. */
static void signalling(void) {
    struct timespec length = {0, PICK(0, 300000)};
    sigset_t blocked = mask_one(SIG_BLOCK, SIGUSR1), none, *during = below(3) ? &none : &blocked;
    int all = epoll_create1(0), variant = below(3);
    sigemptyset(&none), handle(SIGUSR1, count_signal, PICK(0, SA_RESTART));
    if (below(4))
        raise(SIGUSR1);
    SHOW(variant == 0   ? ppoll(NULL, 0, &length, during)
         : variant == 1 ? pselect(0, NULL, NULL, NULL, &length, during)
                        : epoll_pwait(all, &(struct epoll_event){0}, 1, 1, during));
    SHOW(handled), mask_one(SIG_UNBLOCK, SIGUSR1), SHOW(handled), close(all);

    volatile int word = 1;
    int clears = PICK(0, CLONE_CHILD_CLEARTID), flags = PICK(0, SA_ONSTACK);
    void *number = (void *)PICK(SIGKILL, SIGTERM, 0);
    SHOW(reap(clone(kill_self, stack + sizeof stack, CLONE_VM | SIGCHLD | clears, number, NULL, NULL, &word)) & 0xff7f);
    SHOW(word);
    SHOW(reap(FORK(signal_without_stack(flags))) & 0xff7f);
}

/* Counts down from its argument, and needs nothing outside itself. */
extern char countdown[], countdown_end[];
__asm__(".text; .type countdown, @function\n"
        "countdown: .cfi_startproc; mov $7, %eax\n"
        "1: imul $3, %eax; xor %edi, %eax; sub $1, %rdi; jnz 1b; ret; .cfi_endproc\n"
        "countdown_end: .size countdown, countdown_end - countdown");

/* A copy of the program's own code, which may have run before, at any address. */
static void copying(void) {
    char *page = mmap(NULL, 8192, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (below(4))
        SHOW(((unsigned (*)(long))countdown)(1 + below(5000)));
    char *copy = memcpy(page + below(4096), countdown, countdown_end - countdown);
    SHOW(((unsigned (*)(long))copy)(1 + below(5000)));
    munmap(page, 8192);
}

int main(int argc, char **argv) {
    void (*scenes[])(void) = {alone, alone, alone, together, together, timing, naming, posting, signalling, copying};
    static char printed[1 << 16], expected[1 << 16];
    CHECK(argc >= 2);
    if (argc > 2)
        stdout = fmemopen(printed, sizeof printed, "w");
    dice = atol(argv[1]) * 0x9e3779b97f4a7c15u;
    signal(SIGPIPE, SIG_IGN);
    for (int round = 0; round < 8; round++)
        scenes[below(sizeof scenes / sizeof *scenes)]();
    if (argc > 2) {
        CHECK(fflush(stdout) == 0 && read(open(argv[2], O_RDONLY), expected, sizeof expected) > 0);
        CHECK(!strcmp(printed, expected) || !fputs(printed, stderr));
    }
}
