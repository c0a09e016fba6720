/* It leaves files behind that it must not find at its start. */
#include "../test.h"

THREAD(append) {
    int log = open("left/log", O_WRONLY | O_CREAT | O_APPEND, 0600);
    CHECK(dprintf(log, "%ld\n", id) == 2);
}

int main(void) {
    struct stat about;
    char text[16] = "", folder[4096];
    CHECK(mkdir("left", 0700) == 0 && close(open("draft", O_WRONLY | O_CREAT | O_EXCL, 0600)) == 0);
    run_threads(append, 2);
    CHECK(rename("draft", "left/final") == 0 && symlink("left/log", "link") == 0);
    CHECK(stat("link", &about) == 0 && about.st_size == 4);
    CHECK(chdir("left") == 0 && getcwd(folder, sizeof folder) && !strcmp(strrchr(folder, '/'), "/left"));
    CHECK(read(open("../link", O_RDONLY), text, 15) == 4);
    fputs(text, stdout);
}
