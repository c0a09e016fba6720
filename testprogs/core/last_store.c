/* Four threads each store their own number, and main prints the last. */
#include "../test.h"

static volatile long last;

THREAD(store) { last = id + 1; }

int main(void) {
    run_threads(store, 4);
    printf("%ld\n", last);
}
