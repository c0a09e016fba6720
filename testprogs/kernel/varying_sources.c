/* Every way to read something that varies, and the number of the processor. */
#include "../test.h"
#include <cpuid.h>
#include <sys/uio.h>

int main(void) {
    char text[32] = "";
    unsigned numbers[3], a, b, c, d;
    struct iovec room = {text, 31}, second = {numbers + 1, 4}, third = {numbers + 2, 4};
    int random = open("/dev/urandom", O_RDONLY);
    void *read_only = mmap(NULL, 1, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(pread(random, numbers, 4, 0) == 4 && preadv(random, &second, 1, 0) == 4);
    CHECK(preadv2(random, &third, 1, -1, 0) == 4 && preadv(open("/proc/uptime", O_RDONLY), &room, 1, 0) > 0);
    CHECK(read(random, read_only, 4) < 0 && errno == EFAULT);
    __cpuid(1, a, b, c, d);
    printf("%x %x %x %x %x %x %x %s", numbers[0], numbers[1], numbers[2], a, b, c, d, text);
}
