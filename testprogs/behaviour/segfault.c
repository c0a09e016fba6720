/* A worker follows a null pointer. expect: 139 */
#include "../test.h"

static int *volatile nowhere;

THREAD(work) {
    dprintf(1, "%ld", id);
    if (id == 1)
        *nowhere = 1; /* mark: fault */
}

int main(void) { run_threads(work, 3); }
