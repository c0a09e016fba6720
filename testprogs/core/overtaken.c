/* A reader trusts that nothing has changed if a version of one byte is still the same. The writer's loop
 * looks like one that waits, since it keeps reading a flag that nobody changes, and the bug needs all
 * of its rounds in a row. */
#include "../test.h"

static volatile unsigned char version;
static volatile int closed, value;

THREAD(write_versions) {
    for (int round = 1; round <= 256 && !closed; round++) {
        __sync_fetch_and_add(&version, 1);
        value = round;
    }
}

int main(void) {
    pthread_t writer = spawn(write_versions, 0);
    unsigned char seen = version;
    int first = value, second = value;
    CHECK(version != seen || second - first <= 1);
    closed = 1;
    join(writer);
}
