/* Main calls one function for ever while the others wait. Argument: how many others. */
#include "../test.h"

void again(void) {}

THREAD(rest) { pause(); }

int main(int argc, char **argv) {
    CHECK(argc == 2);
    for (long id = 0; id < atol(argv[1]); id++)
        spawn(rest, id);
    for (;;)
        again();
}
