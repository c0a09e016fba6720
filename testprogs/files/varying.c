/* It prints what varies by itself: inodes, times, the order of a listing, free space, /proc. */
#include "../test.h"
#include <dirent.h>
#include <sys/vfs.h>

int main(void) {
    struct stat about;
    struct statfs space;
    char name[32], folder[] = "listed.XXXXXX", uptime[64] = "";
    CHECK(mkdtemp(folder) && chdir(folder) == 0);
    for (int file = 0; file < 8; file++) {
        sprintf(name, "%d", file);
        CHECK(fstat(open(name, O_WRONLY | O_CREAT, 0600), &about) == 0);
    }
    printf("%lu %ld\n", about.st_ino, about.st_mtim.tv_nsec);
    DIR *listing = opendir(".");
    for (struct dirent *entry; (entry = readdir(listing));) {
        printf("%s %lu\n", entry->d_name, entry->d_ino);
        CHECK(entry->d_name[0] == '.' || unlink(entry->d_name) == 0);
    }
    CHECK(chdir("..") == 0 && rmdir(folder) == 0 && statfs(".", &space) == 0);
    CHECK(read(open("/proc/uptime", O_RDONLY), uptime, 63) > 0);
    printf("%lu %s", space.f_bfree, uptime);
}
