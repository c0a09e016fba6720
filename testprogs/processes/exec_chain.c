/* A thread calls exec: on a file that is no program, and then on this one, which has threads again. */
#include "../test.h"

static char *self;

THREAD(print) { CHECK(dprintf(1, "%ld\n", id) > 0); }

THREAD(replace) {
    close(open("not-a-program", O_WRONLY | O_CREAT, 0700));
    CHECK(execl("not-a-program", "x", NULL) < 0 && errno == ENOEXEC);
    CHECK(unlink("not-a-program") == 0);
    execl(self, self, "again", NULL);
}

int main(int argc, char **argv) {
    self = argv[0];
    CHECK(getpid() == gettid());
    run_threads(argc > 1 ? print : replace, argc > 1 ? 3 : 1);
    return argc == 1;
}
