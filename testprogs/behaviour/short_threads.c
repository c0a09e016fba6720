/* Many short threads, which use each other's stacks. */
#include "../test.h"

THREAD(work) { printf("%ld %p\n", id, (void *)&id); }

int main(void) {
    for (int i = 0; i < 8; i++)
        run_threads(work, 3);
}
