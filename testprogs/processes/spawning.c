/* Every way to start a program, from several threads at once, and one that fails. */
#include "../test.h"
#include <spawn.h>

THREAD(work) {
    char *echo[] = {"echo", "spawned", NULL}, line[32];
    pid_t child;
    if (id == 0) {
        CHECK(posix_spawnp(&child, "echo", NULL, NULL, echo, environ) == 0 && reap(child) == 0);
        CHECK(posix_spawn(&child, "/no/such/file", NULL, NULL, echo, environ) == ENOENT);
    } else if (id == 1) {
        FILE *date = popen("date +%N", "r");
        CHECK(fgets(line, sizeof line, date) && pclose(date) == 0);
        CHECK(write(1, line, strlen(line)) > 0);
    } else {
        if ((child = vfork()) == 0) {
            execl("/bin/sh", "sh", "-c", "echo $$; exit 7", NULL);
            _exit(1);
        }
        CHECK(WEXITSTATUS(reap(child)) == 7);
    }
}

int main(void) { run_threads(work, 3); }
