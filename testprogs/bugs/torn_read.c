/* A sequence lock's reader forgets to test for an odd count. preemptions: 1 */
#include "../test.h"

static volatile unsigned sequence, low, high;

THREAD(write_or_read) {
    if (id == 0) {
        sequence++;
        low = 1;
        high = 1;
        sequence++;
        return;
    }
    unsigned before = sequence, first = high, second = low;
    int valid = before == sequence;
    FIX(valid &= before % 2 == 0);
    CHECK(!valid || first == second);
}

int main(void) { run_threads(write_or_read, 2); }
