/* What a program does through a descriptor that only reads an older file, or to a folder that it has not changed. */
#include "../test.h"
#include <sys/file.h>
#include <sys/inotify.h>

int main(void) {
    int reader = open("older", O_RDONLY), watcher = inotify_init1(IN_NONBLOCK);
    char *mapped = mmap(NULL, 1, PROT_READ, MAP_SHARED, reader, 0), changed = *mapped + 1;
    union { struct inotify_event first; char all[4096]; } events;

    CHECK(flock(reader, LOCK_EX) == 0);
    CHECK(reap(FORK(CHECK(flock(reader, LOCK_EX | LOCK_NB) == 0))) == 0);
    CHECK(flock(open("older", O_RDWR), LOCK_EX | LOCK_NB) == -1);
    CHECK(pwrite(open("older", O_RDWR), &changed, 1, 0) == 1 && *mapped == changed);

    CHECK(inotify_add_watch(watcher, "many", IN_CREATE | IN_DELETE) >= 0);
    CHECK(unlink("many/7") == 0);
    CHECK(read(watcher, &events, sizeof events) == (long)(sizeof events.first + events.first.len));
    CHECK(events.first.mask == IN_DELETE && !strcmp(events.first.name, "7"));

    CHECK(freopen(NULL, "w", fopen("doomed", "r")) && lchmod("many/1", 0) == 0);
}
