/* A periodic timerfd, read and polled. */
#include "../test.h"
#include <poll.h>
#include <sys/timerfd.h>

THREAD(work) {
    int timer = timerfd_create(CLOCK_MONOTONIC, 0);
    struct itimerspec every = {{0, 1000000 * (id + 1)}, {0, 1000000}};
    struct pollfd polled = {timer, POLLIN, 0};
    CHECK(timerfd_settime(timer, 0, &every, NULL) == 0);
    for (int i = 0; i < 3; i++) {
        uint64_t expirations;
        CHECK(id == 0 || poll(&polled, 1, -1) == 1);
        CHECK(read(timer, &expirations, 8) == 8 && expirations > 0);
        printf("%ld: %lu\n", id, expirations);
    }
}

int main(void) { run_threads(work, 2); }
