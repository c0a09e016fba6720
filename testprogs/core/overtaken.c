/* A reader trusts that the writer cannot get far ahead of it. The writer's loop looks like one that
 * waits, since it keeps reading a flag that nobody changes, and the bug needs all of its rounds in a row.
 * With -DON_HEAP, nothing but the heap tells one round from the next. */
#include "../test.h"

#ifndef ROUNDS
#define ROUNDS 256
#endif

static volatile int closed, *written;

THREAD(write_all) {
    while (!closed && *written < ROUNDS)
        __sync_fetch_and_add(written, 1);
}

int main(void) {
#ifdef ON_HEAP
    written = calloc(1, sizeof *written);
#else
    static int count;
    written = &count;
#endif
    pthread_t writer = spawn(write_all, 0);
    int first = *written, second = *written;
    CHECK(second - first < ROUNDS);
    closed = 1;
    join(writer);
}
