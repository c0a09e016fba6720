/* Every clock, the time-stamp counter, and enough readings in a row to fill batches. */
#include "../test.h"
#include <sys/time.h>
#include <sys/times.h>
#include <x86intrin.h>

THREAD(work) {
    struct timespec now;
    struct timeval day;
    struct tms used;
    clockid_t own;
    unsigned processor;
    unsigned long sum = 0;
    pthread_getcpuclockid(pthread_self(), &own);
    clockid_t clocks[] = {CLOCK_REALTIME, CLOCK_MONOTONIC_RAW, CLOCK_BOOTTIME, CLOCK_REALTIME_COARSE, CLOCK_PROCESS_CPUTIME_ID, own};
    for (int i = 0; i < 6; i++) {
        CHECK(clock_gettime(clocks[i], &now) == 0);
        printf("%ld.%09ld ", now.tv_sec, now.tv_nsec);
    }
    for (long i = 0, last = 0; i < 2500; i++) {
        long next = now_us();
        CHECK(next >= last);
        sum = sum * 31 + (last = next);
    }
    for (int i = 0; i < 50; i++)
        gettimeofday(&day, NULL), sum = sum * 31 + day.tv_usec;
    printf("%lx %ld %ld %llu %llu\n", sum, time(NULL), times(&used), __rdtsc(), __rdtscp(&processor));
}

int main(void) { run_threads(work, 2); }
