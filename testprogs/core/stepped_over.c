/* A lost update whose instructions each have a line, at -O1. */
#include "../test.h"

static volatile int balance, visits;
struct timespec now;

int square(int n) { return n * n; }

static void *deposit(void *id) {
    int seen = balance;  /* mark: load */
    balance = seen + 1;  /* mark: store */
    visits = (long)id;   /* mark: visit */
    return NULL;
}

int main(void) {
    CHECK(system("true") == 0);
    clock_gettime(CLOCK_REALTIME, &now); /* mark: clock */
    run_threads(deposit, 2);             /* mark: threads */
    CHECK(balance == 2);
}
