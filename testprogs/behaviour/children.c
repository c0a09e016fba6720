/* fork, vfork, system and popen, from threads. */
#include "../test.h"
#include <sys/wait.h>
#include <x86intrin.h>

THREAD(work) {
    char line[32];
    int status;
    if (id == 0)
        CHECK(WEXITSTATUS(system("exit 3")) == 3);
    if (id == 1) {
        FILE *child = popen("echo one; echo two", "r");
        while (fgets(line, sizeof line, child))
            fputs(line, stdout);
        CHECK(pclose(child) == 0);
    }
    if (id >= 2) {
        pid_t child = id == 2 ? fork() : vfork();
        if (child == 0)
            _exit(__rdtsc() > 0 && !getenv("LD_PRELOAD") ? 5 : 6);
        CHECK(waitpid(child, &status, 0) == child && WEXITSTATUS(status) == 5);
        printf("child %d\n", child);
    }
}

int main(void) { run_threads(work, 4); }
