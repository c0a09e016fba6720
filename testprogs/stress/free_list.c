/* A lock-free list of free slots forgets to change its tag, so a stale pop succeeds. when: every round */
#include "stress.h"
#include <stdatomic.h>

enum { SLOTS = 8, THREADS = 3 };
static atomic_ulong head;
static atomic_uint next[SLOTS + 1], owner[SLOTS + 1];

static unsigned long tagged(unsigned long old, unsigned slot) { return ((old >> 32) + !careless) << 32 | slot; }

static unsigned take(long id) {
    unsigned long old = head; /* racing */
    while (!atomic_compare_exchange_weak(&head, &old, tagged(old, next[(unsigned)old]))) /* racing */
        ;
    CHECK((unsigned)old != 0 && atomic_exchange(&owner[(unsigned)old], id + 1) == 0);
    return (unsigned)old;
}

static void give(unsigned slot) {
    owner[slot] = 0;
    unsigned long old = head;
    do
        next[slot] = (unsigned)old; /* racing */
    while (!atomic_compare_exchange_weak(&head, &old, tagged(old, slot))); /* racing */
}

THREAD(user) {
    for (long round = 0; round < 300000 * scale; round++) {
        unsigned first = take(id), second = take(id);
        give(first);
        give(second);
    }
}

int main(int count __attribute__((unused)), char **words) {
    read_arguments(words);
    for (unsigned slot = 1; slot <= SLOTS; slot++)
        give(slot);
    run_threads(user, THREADS);
}
