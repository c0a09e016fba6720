/* Uses of dead memory that do no visible harm. The argument chooses one. */
#include "../test.h"
#include <stdatomic.h>

struct parcel {
    char label[40];
    atomic_int holders;
    long weight;
};
static volatile long seen;

THREAD(courier) {
    struct parcel *parcel = (struct parcel *)id;
    FIX(seen = parcel->weight);
    parcel->holders = 0;
    BUG(seen = parcel->weight); /* mark: late */
}

THREAD(idle) {}

static void after_free(void) {
    /* With jemalloc, only an allocation that is seen tells the size. */
    join(spawn(idle, 0));
    struct parcel *parcel = malloc(sizeof *parcel); /* mark: born */
    parcel->holders = parcel->weight = 1;
    pthread_t thread = spawn(courier, (long)parcel);
    while (parcel->holders)
        sched_yield();
    free(parcel); /* mark: freed */
    join(thread);
}

static __attribute__((noinline)) pthread_t lend(void) {
    struct parcel parcel = {.holders = 1};
    pthread_t thread = spawn(courier, (long)&parcel);
    while (parcel.holders)
        sched_yield();
    return thread;
}

static char *_Atomic cached;

THREAD(evict) {
    char *own = cached;
    FIX(own = atomic_exchange(&cached, NULL));
    cached = NULL;
    free(own); /* mark: twice */
}

/* libc gets the freed blocks, and hands them back. */
THREAD(churn) {
    for (int round = 0; round < 20; round++) {
        char *volatile own = malloc(12), *copy;
        free(own);
        void *aligned;
        CHECK(posix_memalign(&aligned, 16, 12) == 0 && (copy = strdup("a few words")));
        seen = copy[3] = *(char *)aligned = 1;
        CHECK((copy = realloc(copy, 100)));
        seen = copy[0];
        free(copy), free(aligned);
    }
}

/* Each process has its own copy of the block. */
static void forked(void) {
    struct parcel *own = calloc(1, sizeof *own), *shared = shared_memory(sizeof *shared);
    pid_t child = FORK(for (int round = 0; round < 5; round++) shared->holders += own->weight + 1);
    free(own);
    for (int round = 0; round < 5; round++)
        seen = shared->holders;
    CHECK(reap(child) == 0);
}

int main(int count, char **words) {
    CHECK(count == 2);
    if (!strcmp(words[1], "use-after-free"))
        after_free();
    else if (!strcmp(words[1], "use-after-return"))
        join(lend());
    else if (!strcmp(words[1], "double-free")) {
        cached = malloc(2000);
        run_threads(evict, 2);
    } else if (!strcmp(words[1], "forked"))
        forked();
    else
        run_threads(churn, 3);
}
