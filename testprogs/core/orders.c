/* Failures whose deciding order is easily mistaken. The argument chooses one. */
#include "../test.h"

static _Atomic int closed, finished;
static int sent;
FIX(__thread) int scratch;

THREAD(send_unless_closed) {
    if (!closed) /* mark: looks */
        sent = 1;
    finished = 1;
}

THREAD(use_scratch) {
    scratch = id;
    CHECK(*(volatile int *)&scratch == id);
}

THREAD(count) {
    BUG(int seen = sent);
    BUG(sent = seen + 1);
    FIX(CHECK(id >= 0));
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    if (!strcmp(argv[1], "scratch")) {
        run_threads(use_scratch, 2);
    } else if (!strcmp(argv[1], "count")) {
        run_threads(count, 2);
        BUG(CHECK(sent == 2));
    } else {
        pthread_t sender = spawn(send_unless_closed, 0);
        usleep(10000);
        closed = 1; /* mark: closes */
        while (!finished)
            sched_yield();
        CHECK(sent == 1);
        join(sender);
    }
}
