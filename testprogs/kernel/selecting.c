/* select counts its time-out down through signals, and takes no hang-up for an exception. */
#include "../test.h"
#include <sys/select.h>
#include <sys/time.h>

static void ignore(int signal) { (void)signal; }

THREAD(await_exception) {
    struct timeval left = {0, 5000};
    fd_set exceptions;
    FD_ZERO(&exceptions);
    FD_SET(id, &exceptions);
    CHECK(select(id + 1, NULL, NULL, &exceptions, &left) == 0);
}

int main(void) {
    struct itimerval every = {{0, 5000}, {0, 5000}};
    struct timeval left = {0, 20000};
    int ends[2];
    CHECK(pipe(ends) == 0 && close(ends[1]) == 0);
    join(spawn(await_exception, ends[0]));
    handle(SIGALRM, ignore, 0);
    setitimer(ITIMER_REAL, &every, NULL);
    for (int rounds = 0; select(0, NULL, NULL, NULL, &left) < 0; rounds++)
        CHECK(errno == EINTR && rounds < 500);
}
