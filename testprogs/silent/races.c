/* Two threads store to one variable, in the way that the argument names. Only `plain` is a data race. */
#include "../test.h"
#include <limits.h>
#include <stdatomic.h>

#define PUT(place, value) __atomic_store_n(&(place), value, __ATOMIC_RELAXED)
#define POKE(place, value) (*(volatile long *)&(place) = (value))
#define LOADER(name) static long name(long *place) { long value; __asm__ volatile("movq %1, %0" : "=r"(value) : "m"(*place)); return value; }
LOADER(peek)

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct {
    long plain, by_macro, by_cast, by_assembly, by_function, locked;
    volatile long changing;
    atomic_long typed;
} *shared;
static const char *way;

THREAD(store) {
    if (!strcmp(way, "plain"))
        shared->plain += id; /* mark: plain */
    if (!strcmp(way, "overflow"))
        shared->changing = (int)(shared->changing ? shared->changing : 1) + (INT_MAX - 1);
    PUT(shared->by_macro, id);
    POKE(shared->by_cast, id);
    __asm__("movq %1, %0" : "=m"(shared->by_assembly) : "r"(id));
    if (id)
        shared->by_function = 1;
    else
        peek(&shared->by_function);
    shared->changing = 0;
    atomic_store_explicit(&shared->typed, shared->typed, memory_order_relaxed);
    pthread_mutex_lock(&lock);
    shared->locked++;
    pthread_mutex_unlock(&lock);
}

int main(int count, char **words) {
    CHECK(count == 2);
    way = words[1], shared = calloc(1, sizeof *shared);
    run_threads(store, 2);
    printf("%ld\n", shared->plain);
}
