/* Waits that end in unusual ways, and what others see of a process that waits. */
#include "../test.h"
#include <linux/aio_abi.h>
#include <pty.h>

static char state_of(pid_t process) {
    char name[32], text[256] = "";
    sprintf(name, "/proc/%d/stat", process);
    int file = open(name, O_RDONLY);
    CHECK(read(file, text, sizeof text - 1) > 0 && close(file) == 0);
    return strrchr(text, ')')[2];
}

static void await_state(pid_t process, char state) {
    while (state_of(process) != state)
        usleep(1000);
}

static int lock_byte(int file, off_t byte) {
    return fcntl(file, F_SETLKW, &(struct flock){.l_type = F_WRLCK, .l_start = byte, .l_len = 1});
}

static void locks_in_a_cycle(void) {
    int file = memfd_create("locked", 0);
    CHECK(lock_byte(file, 0) == 0);
    pid_t child = FORK(CHECK(lock_byte(file, 1) == 0 && lock_byte(file, 0) == 0));
    await_state(child, 'S');
    CHECK(lock_byte(file, 1) == -1 && errno == EDEADLK);
    CHECK(close(file) == 0 && reap(child) == 0);
}

static void terminal(void) {
    struct termios settings;
    int master, slave;
    char byte;
    CHECK(openpty(&master, &slave, NULL, NULL, NULL) == 0 && tcgetattr(slave, &settings) == 0);
    cfmakeraw(&settings);
    settings.c_cc[VMIN] = 0, settings.c_cc[VTIME] = 1;
    CHECK(tcsetattr(slave, TCSANOW, &settings) == 0 && read(slave, &byte, 1) == 0);
    pid_t child = forkpty(&master, NULL, NULL, NULL);
    if (child == 0) {
        signal(SIGINT, SIG_DFL);
        CHECK(write(1, "r", 1) == 1);
        pause();
    }
    CHECK(read(master, &byte, 1) == 1 && write(master, "\3", 1) == 1);
    await_state(child, 'Z');
    CHECK(WTERMSIG(reap(child)) == SIGINT);
}

static void asynchronous_write(void) {
    aio_context_t context = 0;
    struct io_event done;
    struct iocb request = {.aio_fildes = memfd_create("written", 0), .aio_lio_opcode = IOCB_CMD_PWRITE,
                           .aio_buf = (uintptr_t) "abc", .aio_nbytes = 3}, *requests = &request;
    CHECK(syscall(SYS_io_setup, 1, &context) == 0 && syscall(SYS_io_submit, context, 1, &requests) == 1);
    CHECK(syscall(SYS_io_getevents, context, 1, 1, &done, NULL) == 1 && done.res == 3);
}

int main(void) {
    locks_in_a_cycle();
    terminal();
    asynchronous_write();
    handle(SIGCHLD, SIG_DFL, SA_NOCLDWAIT);
    FORK(usleep(1000));
    CHECK(wait(NULL) == -1 && errno == ECHILD);
}
