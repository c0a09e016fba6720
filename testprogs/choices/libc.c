/* What libc and the kernel may do within a call. */
#include "choices.h"
#include <sys/socket.h>
#include <sys/time.h>

static volatile sig_atomic_t alarms;
static void (*action)(void);

static void on_alarm(int signal __attribute__((unused))) {
    alarms++;
    BUG(action());
}

THREAD(idle) {}

/* The handler does what the loop that it interrupts does. libc takes its locks only once there have been threads. */
static void under_alarms(void (*repeated)(void)) {
    run_threads(idle, 1);
    (action = repeated)();
    handle(SIGALRM, on_alarm, SA_RESTART);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 200}, {0, 200}}, NULL);
    while (alarms < 3)
        action();
}

static void allocate(void) {
    void *volatile block = malloc(4000);
    free(block);
}

static void convert(void) { localtime_r(&(time_t){0}, &(struct tm){0}); }

static void handler_allocates(void) { under_alarms(allocate); }

static void handler_converts(void) { under_alarms(convert); }

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int is_ready, ends[2];

THREAD(wait_or_tell) {
    pthread_mutex_lock(&lock);
    is_ready |= id;
    BUG(if)
    FIX(while)
    (!is_ready) pthread_cond_wait(&changed, &lock);
    CHECK(is_ready);
    pthread_cond_signal(&changed);
    pthread_mutex_unlock(&lock);
}

static void condition(void) { run_threads(wait_or_tell, 2); }

/* Moves eight bytes through a stream socket. The thread with this number expects one call to do it. */
static long hasty;

THREAD(send_or_receive) {
    char bytes[8] = "message";
    for (size_t done = 0; done < sizeof bytes;) {
        ssize_t moved = id ? read(ends[1], bytes + done, sizeof bytes - done)
                           : write(ends[0], bytes + done, sizeof bytes - done);
        CHECK(moved > 0);
        BUG(CHECK(id != hasty || moved == sizeof bytes));
        done += moved;
    }
    CHECK(strcmp(bytes, "message") == 0);
}

static void short_read(void) {
    hasty = 1;
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    run_threads(send_or_receive, 2);
}

THREAD(name_year) {
    time_t time = id * 400 * 86400;
    BUG(struct tm *parts = gmtime(&time));
    FIX(struct tm *parts = gmtime_r(&time, &(struct tm){0}));
    CHECK(parts->tm_year == 70 + id);
}

static void static_result(void) { run_threads(name_year, 2); }

THREAD(echo) {
    BUG(static) char buffer[1];
    int own[2];
    CHECK(pipe(own) == 0 && write(own[1], &id, 1) == 1 && read(own[0], buffer, 1) == 1);
    CHECK(*(volatile char *)buffer == id);
}

static void filled_buffer(void) { run_threads(echo, 2); }

int main(int count, char **words) {
    TEST(handler_allocates);
    TEST(handler_converts);
    TEST(condition);
    TEST(short_read);
    TEST(static_result);
    TEST(filled_buffer);
    return 2;
}
