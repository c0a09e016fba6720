/* A program that has had threads replaces itself. expect: 9 */
#include "../test.h"

THREAD(work) { dprintf(1, "%ld", id); }

THREAD(linger) { pause(); }

int main(void) {
    run_threads(work, 2);
    spawn(linger, 0);
    execlp("sh", "sh", "-c", "echo replaced; exit 9", NULL);
}
