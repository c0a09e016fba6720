/* A sequence lock's reader forgets to test for an odd count. preemptions: 1 */
#include "../test.h"

static volatile unsigned sequence, low, high;

THREAD(write_or_read) {
    if (id == 0) {
        sequence++; /* racing */
        low = 1; /* racing */
        high = 1; /* racing */
        sequence++; /* racing */
        return;
    }
    unsigned before = sequence, first = high, second = low; /* racing */
    int valid = before == sequence; /* racing */
    FIX(valid &= before % 2 == 0);
    CHECK(!valid || first == second);
}

int main(void) { run_threads(write_or_read, 2); }
