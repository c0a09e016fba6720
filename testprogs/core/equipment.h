/* One of each thing that a checkpoint must bring back besides memory: files, pipes, sockets, timers,
 * shared memory and child processes. Each use depends on all that went before. */
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/timerfd.h>

static int journal, alias, queue[2], pair[2], event, timer, watcher, unnamed, requests[2], answers[2];
static volatile unsigned long *shared;
static pid_t child;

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
    return sum + *shared + lseek(journal, 0, SEEK_CUR);
}

static void put_away(void) {
    int status;
    close(requests[1]);
    CHECK(waitpid(child, &status, 0) == child && WTERMSIG(status) == SIGUSR1);
    CHECK(wait(NULL) < 0 && errno == ECHILD);
}
