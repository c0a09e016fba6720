/* A worker aborts. expect: 134 */
#include "../test.h"

THREAD(work) {
    dprintf(1, "%ld", id);
    CHECK(id != 1);
}

int main(void) { run_threads(work, 3); }
