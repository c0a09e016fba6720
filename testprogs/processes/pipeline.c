/* More than a pipe holds, through two children. */
#include "../test.h"

static void copy(int from, int to) {
    char bytes[5000];
    for (ssize_t length; (length = read(from, bytes, sizeof bytes)) > 0;)
        CHECK(write(to, bytes, length) == length);
}

int main(void) {
    static char bytes[200000];
    int first[2], second[2], reads = 0;
    size_t total = 0;
    CHECK(pipe(first) == 0);
    pid_t source = FORK(CHECK(write(first[1], bytes, sizeof bytes) == sizeof bytes));
    CHECK(close(first[1]) == 0 && pipe(second) == 0);
    pid_t filter = FORK(copy(first[0], second[1]));
    close(second[1]);
    for (ssize_t length; (length = read(second[0], bytes, sizeof bytes)) > 0; reads++)
        total += length;
    CHECK(total == sizeof bytes && reap(source) == 0 && reap(filter) == 0);
    printf("%d\n", reads);
}
