/* A reader trusts that the writer cannot get far ahead of it. The writer's loop looks like one that
 * waits, since it keeps reading a flag that nobody changes, and the bug needs all of its rounds in a row.
 * With -DON_HEAP, nothing but the heap tells one round from the next, and with -DUNSEEN only a register. */
#include "../test.h"

#ifndef ROUNDS
#define ROUNDS 256
#endif

static volatile int closed, *written;

THREAD(write_all) {
#ifdef UNSEEN
    int rounds = 0;
    while (!closed && rounds < ROUNDS)
        rounds++;
    *written = rounds;
#else
    while (!closed && *written < ROUNDS)
        __sync_fetch_and_add(written, 1);
#endif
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
