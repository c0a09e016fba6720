/* A write moves a file's two times, a change of mode only one, and both follow the program's clock. */
#include "../test.h"

static long in_us(struct timespec time) { return time.tv_sec * 1000000 + time.tv_nsec / 1000; }

static struct stat after_a_pause(int file) {
    struct stat facts;
    CHECK(fstat(file, &facts) == 0 && facts.st_ctime <= time(NULL) + 1 && usleep(20000) == 0);
    return facts;
}

THREAD(use_file) {
    char name[] = "timesXXXXXX";
    int file = mkstemp(name);
    struct stat made = after_a_pause(file);
    CHECK(write(file, "a", 1) == 1);
    struct stat written = after_a_pause(file);
    CHECK(chmod(name, 0644) == 0);
    struct stat changed = after_a_pause(file);
    CHECK(in_us(written.st_mtim) > in_us(made.st_mtim) && in_us(changed.st_mtim) == in_us(written.st_mtim));
    CHECK(in_us(changed.st_ctim) > in_us(written.st_ctim));
    CHECK(futimens(file, (struct timespec[]){{5, 0}, {7, 0}}) == 0 && after_a_pause(file).st_mtime == 7);
    CHECK(unlink(name) == 0);
}

int main(void) { run_threads(use_file, 1); }
