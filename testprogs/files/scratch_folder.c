/* A folder is set up before the first thread, and taken down after the last. */
#include "../test.h"

static char folder[] = "scratch.XXXXXX";

THREAD(work) {
    char path[64];
    sprintf(path, "%s/%d.%ld", folder, getpid(), id);
    CHECK(mkdir(path, 0700) == 0 && dprintf(1, "%s\n", path) > 0 && rmdir(path) == 0);
}

int main(void) {
    CHECK(mkdtemp(folder));
    run_threads(work, 2);
    CHECK(rmdir(folder) == 0);
}
