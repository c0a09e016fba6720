/* Races that a search sees only if it looks everywhere. The argument chooses one. */
#include "../test.h"
#include <sys/stat.h>

static volatile struct {
    int ready, value;
} slots[70001];
static char name[16];
static long last;

/* It raises each flag too early, and only the last one is looked at. */
THREAD(fill) {
    for (long index = 0; index <= last; index++) {
        slots[index].ready = 1;
        slots[index].value = 7; /* mark: value */
    }
}

THREAD(make_folder) {
    struct stat about;
    CHECK(stat(name, &about) == 0 || mkdir(name, 0700) == 0);
}

/* It closes a number twice, which may be the other thread's by then. */
THREAD(close_twice) {
    int copy = dup(1);
    CHECK(close(copy) == 0);
    close(copy);
}

THREAD(write_name) { strcpy(name, (char *)id), strcat(name, (char *)id); }

int main(int argc, char **argv) {
    if (!strcmp(argv[1], "slot")) {
        last = atol(argv[argc - 1]);
        pthread_t filler = spawn(fill, 0);
        CHECK(!slots[last].ready || slots[last].value == 7);
        join(filler);
    } else if (!strcmp(argv[1], "folder")) {
        rmdir(strcpy(name, "folder"));
        run_threads(make_folder, 2);
    } else if (!strcmp(argv[1], "descriptor")) {
        run_threads(close_twice, 2);
    } else {
        pthread_t writer = spawn(write_name, (long)argv[1]);
        CHECK(strlen(name) != strlen(argv[1]));
        join(writer);
    }
}
