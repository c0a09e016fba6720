/* Threads wait for each other at a FIFO, at flock and at an open file description's lock. */
#include "../test.h"
#include <sys/file.h>
#include <sys/stat.h>

THREAD(work) {
    int fifo = open("fifo", id ? O_WRONLY : O_RDONLY), file = open("lock", O_RDWR | O_CREAT, 0600);
    struct flock whole = {.l_type = F_WRLCK};
    char byte = 'x';
    CHECK((id ? write(fifo, &byte, 1) : read(fifo, &byte, 1)) == 1);
    CHECK(flock(file, LOCK_EX) == 0);
    sched_yield();
    printf("%ld", id);
    flock(file, LOCK_UN);
    CHECK(fcntl(file, F_OFD_SETLKW, &whole) == 0);
    sched_yield();
    printf("%ld", id);
    close(file);
}

int main(void) {
    unlink("fifo");
    CHECK(mkfifo("fifo", 0600) == 0);
    run_threads(work, 2);
}
