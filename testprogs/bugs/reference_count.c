/* The count is decremented atomically, and then read again: both threads free. preemptions: 1 */
#include "../test.h"

static struct buffer {
    char padding[32];
    _Atomic int references;
} *shared;
static _Atomic int destroyed;

THREAD(release) {
    int left = --shared->references; /* racing */
    BUG(left = shared->references); /* racing */
    if (left == 0)
        CHECK(destroyed++ == 0), free(shared); /* racing */
}

int main(void) {
    shared = malloc(sizeof *shared);
    shared->references = 2;
    run_threads(release, 2);
}
