/* What is settled by chance before any thread runs: random bytes, addresses, the time, and the processors. */
#include "choices.h"
#include <sys/auxv.h>
#include <sys/random.h>
#include <sys/sysinfo.h>
#include <sys/time.h>

THREAD(idle) {}

/* One value in four is not handled. */
static void use(unsigned long value) {
    BUG(CHECK(value % 4 != 3));
    (void)value;
}

static void use_beside_threads(unsigned long value) {
    run_threads(idle, 2);
    use(value);
}

static void kernel_bytes(void) {
    unsigned value;
    CHECK(getrandom(&value, sizeof value, 0) == sizeof value);
    use(value);
}

static void device(void) {
    unsigned value;
    CHECK(read(open("/dev/urandom", O_RDONLY), &value, sizeof value) == sizeof value);
    use(value);
}

static void instruction(void) {
    unsigned value;
    __asm__ volatile("1: rdrand %0; jnc 1b" : "=r"(value)::"cc");
    use(value);
}

static void auxiliary(void) { use_beside_threads(((unsigned char *)getauxval(AT_RANDOM))[9]); }

static void heap(void) { use_beside_threads((uintptr_t)malloc(1) >> 12); }

static void stack(void) { use_beside_threads((uintptr_t)__builtin_frame_address(0) >> 4); }

static void mapping(void) { use_beside_threads((uintptr_t)shared_memory(1) >> 12); }

static void second(void) {
    time_t began = time(NULL);
    usleep(2000);
    time_t ended = time(NULL);
    FIX(ended = began);
    CHECK(ended == began);
}

static void millisecond(void) {
    struct timeval began, ended;
    gettimeofday(&began, NULL);
    usleep(20);
    gettimeofday(&ended, NULL);
    FIX(ended = began);
    CHECK(ended.tv_usec / 1000 == began.tv_usec / 1000);
}

static int finished;

THREAD(work) {
    BUG(STORE(finished, LOAD(finished) + 1));
    FIX(__sync_fetch_and_add(&finished, 1));
}

/* A pool that leaves half of the processors to others has one worker on a small machine. */
static void pool(void) {
    int workers = (get_nprocs() + 1) / 2;
    run_threads(work, workers);
    CHECK(finished == workers);
}

/* Every way of asking agrees, and any processor can be chosen. The bug is a table for four. */
static void pinning(void) {
    cpu_set_t set;
    CHECK(sched_getaffinity(0, sizeof set, &set) == 0);
    int last = CPU_SETSIZE - 1;
    while (!CPU_ISSET(last, &set))
        last--;
    CHECK(CPU_COUNT(&set) == get_nprocs() && last < sysconf(_SC_NPROCESSORS_CONF));
    CPU_ZERO(&set);
    CPU_SET(last, &set);
    CHECK(sched_setaffinity(0, sizeof set, &set) == 0 && sched_getcpu() == last);
    BUG(CHECK(last < 4));
}

int main(int count, char **words) {
    TEST(kernel_bytes);
    TEST(device);
    TEST(instruction);
    TEST(auxiliary);
    TEST(heap);
    TEST(stack);
    TEST(mapping);
    TEST(second);
    TEST(millisecond);
    TEST(pool);
    TEST(pinning);
    return 2;
}
