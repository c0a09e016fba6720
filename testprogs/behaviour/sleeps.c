/* Every way to sleep takes at least as long as it should. */
#include "../test.h"
#include <poll.h>
#include <sys/select.h>

THREAD(work) {
    long began = now_us();
    struct timespec length = {0, 2000000}, at = in_ms(CLOCK_MONOTONIC, 2);
    struct timeval time = {0, 2000};
    switch (id) {
    case 0: nanosleep(&length, NULL); break;
    case 1: clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &at, NULL); break;
    case 2: poll(NULL, 0, 2); break;
    case 3: CHECK(select(0, NULL, NULL, NULL, &time) == 0 && time.tv_usec == 0); break;
    }
    CHECK(now_us() - began >= 2000);
    printf("%ld slept %ld\n", id, now_us() - began);
}

int main(void) { run_threads(work, 4); }
