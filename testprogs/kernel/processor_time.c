/* Processor time stands still in a sleep, and every other clock goes on. */
#include "../test.h"
#include <sys/resource.h>
#include <sys/times.h>

THREAD(nap) { usleep(120000); }

int main(void) {
    struct tms parts;
    struct rusage usage;
    struct stat about;
    clock_t used = clock(), ticks = times(&parts);
    struct timespec own = in_ms(CLOCK_THREAD_CPUTIME_ID, 0);
    run_threads(nap, 1);
    CHECK(clock() - used < CLOCKS_PER_SEC / 10 && times(&parts) - ticks >= 11);
    CHECK(in_ms(CLOCK_THREAD_CPUTIME_ID, 0).tv_sec - own.tv_sec <= 1 && getrusage(RUSAGE_SELF, &usage) == 0);
    CHECK(fstat(memfd_create("new", 0), &about) == 0 && labs(time(NULL) - about.st_mtime) < 60);
    CHECK(stat("/bin/sh", &about) == 0 && about.st_mtime <= time(NULL));
    for (used = clock(); clock() - used < CLOCKS_PER_SEC / 500;)
        continue;
}
