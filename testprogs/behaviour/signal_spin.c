/* A lone thread spins until a handler sets its flag. */
#include "../test.h"

static volatile sig_atomic_t rung;

static void ring(int signal) { rung = signal; }

int main(void) {
    handle(SIGALRM, ring, 0);
    ualarm(3000, 0);
    while (!rung) {
    }
    printf("%d\n", rung);
}
