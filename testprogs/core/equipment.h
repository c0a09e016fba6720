/* One of each thing that a checkpoint must bring back besides memory: files, pipes, sockets, timers,
 * shared memory and child processes. Each use depends on all that went before. */
#include <netinet/in.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/timerfd.h>

static int journal, alias, queue[2], pair[2], event, timer, watcher, unnamed, requests[2], answers[2];
static volatile unsigned long *shared;
static volatile unsigned long *wiped, *unforked;
static int listener, ends[2], mailbox;
static timer_t posix_timer;
static pid_t child, ended;

static unsigned char take(int file) {
    unsigned char byte;
    CHECK(read(file, &byte, 1) == 1);
    return byte;
}

static void give(int file, unsigned char byte) { CHECK(write(file, &byte, 1) == 1); }

/* It answers until its pipe ends. */
static void serve(void) {
    close(requests[1]);
    for (unsigned char byte, sum = 0; read(requests[0], &byte, 1) == 1; give(answers[1], sum)) {
        struct flock lock = {.l_type = F_WRLCK};
        CHECK(fcntl(journal, F_GETLK, &lock) == 0 && lock.l_start == 3 && lock.l_len == 4);
        CHECK(lock.l_pid == getppid());
        give(journal, sum += byte + ++*shared);
    }
    signal(SIGUSR1, SIG_DFL), raise(SIGUSR1);
}

static void ignore(int signal) { (void)signal; }

static int bound(int kind, struct sockaddr_in *address) {
    int file = socket(AF_INET, kind, 0);
    *address = (struct sockaddr_in){.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    CHECK(bind(file, (struct sockaddr *)address, sizeof *address) == 0);
    CHECK(getsockname(file, (struct sockaddr *)address, &(socklen_t){sizeof *address}) == 0);
    return file;
}

static void *advised(int advice) {
    void *page = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(madvise(page, 4096, advice) == 0);
    return page;
}

/* What a plain fork would lose. */
static void equip_further(void) {
    struct sockaddr_in address;
    wiped = advised(MADV_WIPEONFORK), unforked = advised(MADV_DONTFORK);
    listener = bound(SOCK_STREAM, &address), ends[0] = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(listen(listener, 4) == 0 && connect(ends[0], (struct sockaddr *)&address, sizeof address) == 0);
    ends[1] = accept(listener, NULL, NULL), mailbox = bound(SOCK_DGRAM, &address);
    CHECK(connect(mailbox, (struct sockaddr *)&address, sizeof address) == 0);
    give(ends[0], 4);
    CHECK(timer_create(CLOCK_MONOTONIC, NULL, &posix_timer) == 0);
    CHECK(timer_settime(posix_timer, 0, &(struct itimerspec){.it_value.tv_sec = 9000}, NULL) == 0);
    if ((ended = fork()) == 0)
        _exit(9);
    CHECK(waitid(P_PID, ended, &(siginfo_t){0}, WEXITED | WNOWAIT) == 0);
}

static void equip(void) {
    CHECK(system("mkdir -p work") == 0 && chdir("work") == 0);
    journal = open("journal", O_RDWR | O_CREAT | O_TRUNC, 0644), alias = dup(journal);
    unnamed = fileno(tmpfile());
    shared = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(pipe(queue) == 0 && pipe(requests) == 0 && pipe2(answers, O_CLOEXEC) == 0);
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, pair) == 0);
    event = eventfd(5, 0), timer = timerfd_create(CLOCK_MONOTONIC, 0), watcher = epoll_create1(0);
    CHECK(timerfd_settime(timer, 0, &(struct itimerspec){.it_value.tv_sec = 9000}, NULL) == 0);
    CHECK(epoll_ctl(watcher, EPOLL_CTL_ADD, event, &(struct epoll_event){.events = EPOLLIN}) == 0);
    CHECK(fcntl(journal, F_SETLK, &(struct flock){.l_type = F_WRLCK, .l_start = 3, .l_len = 4}) == 0);
    CHECK(flock(open(".", O_RDONLY), LOCK_EX) == 0);
    give(queue[1], 1), give(pair[0], 2), give(unnamed, 3);
    alarm(9000), handle(SIGUSR1, ignore, 0);
    if ((child = fork()) == 0)
        serve();
    equip_further();
}

static unsigned long use_equipment(unsigned char byte) {
    unsigned char first;
    eventfd_t count;
    give(queue[1], byte), give(pair[0], byte + 1), give(alias, byte), give(requests[1], byte);
    CHECK(eventfd_read(event, &count) == 0 && eventfd_write(event, count + byte) == 0);
    CHECK(pread(unnamed, &first, 1, 0) == 1 && pwrite(unnamed, &byte, 1, 0) == 1);
    CHECK(epoll_ctl(watcher, EPOLL_CTL_MOD, event, &(struct epoll_event){.events = EPOLLIN}) == 0);
    CHECK(fcntl(answers[0], F_GETFD) == FD_CLOEXEC && fcntl(queue[0], F_GETFD) == 0);
    int folder = open(".", O_RDONLY);
    CHECK(flock(folder, LOCK_SH | LOCK_NB) < 0 && close(folder) == 0);
    unsigned long sum = take(queue[0]) + take(pair[1]) + take(answers[0]) + count + first + folder;
    struct itimerspec left;
    CHECK(timer_gettime(posix_timer, &left) == 0 && left.it_value.tv_sec > 0);
    give(ends[0], byte), give(mailbox, byte);
    sum += take(ends[1]) + take(mailbox) + (*wiped += byte) + (*unforked += byte);
    return sum + *shared + lseek(journal, 0, SEEK_CUR);
}

static void put_away(void) {
    int status;
    close(requests[1]);
    CHECK(waitpid(child, &status, 0) == child && WTERMSIG(status) == SIGUSR1);
    CHECK(waitpid(ended, &status, 0) == ended && WEXITSTATUS(status) == 9);
    CHECK(wait(NULL) < 0 && errno == ECHILD);
}
