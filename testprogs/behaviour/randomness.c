/* Random bytes from the kernel and from the processor. */
#include "../test.h"
#include <cpuid.h>
#include <sys/auxv.h>
#include <sys/random.h>

THREAD(work) {
    unsigned long words[3] = {0};
    unsigned a, b, c = 0, d;
    CHECK(getrandom(&words[0], 8, 0) == 8 && read(open("/dev/urandom", O_RDONLY), &words[1], 8) == 8);
    if (__get_cpuid(1, &a, &b, &c, &d) && c & bit_RDRND)
        __asm__ volatile("rdrand %0" : "=r"(words[2]));
    CHECK(words[0] != words[1]);
    printf("%lx %lx %lx %lx\n", words[0], words[1], words[2], *(unsigned long *)getauxval(AT_RANDOM));
}

int main(int argc, char **argv) {
    printf("%p %p %p %p %p\n", (void *)&argc, (void *)argv, (void *)argv[0], malloc(1), malloc(1 << 20));
    run_threads(work, 2);
}
