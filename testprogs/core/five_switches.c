/* Two bugs that each need five preemptions. The argument `turns` chooses the second. */
#include "../test.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static volatile int phase;
static char turns[8];

THREAD(change) {
    for (int next = 1; next <= 4; next++)
        phase = next;
}

THREAD(sample) {
    int in_step = 1;
    for (int expected = 1; expected <= 3; expected++)
        in_step &= phase == expected;
    CHECK(!in_step);
}

THREAD(take_turns) {
    for (int round = 0; round < 4 - id; round++) {
        pthread_mutex_lock(&lock);
        turns[strlen(turns)] = 'a' + id;
        pthread_mutex_unlock(&lock);
    }
}

int main(int argc, char **argv) {
    if (!strcmp(argv[argc - 1], "turns")) {
        run_threads(take_turns, 2);
        CHECK(strcmp(turns, "abababa"));
    } else {
        pthread_t threads[] = {spawn(change, 0), spawn(sample, 0)};
        join(threads[0]), join(threads[1]);
    }
}
