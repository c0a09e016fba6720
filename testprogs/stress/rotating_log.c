/* A log's full segment is retired outside the lock, while another writer may be in it. when: one round in thousands */
#include "stress.h"

enum { ROOM = 30000, THREADS = 4, ROUNDS = 300000 };
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static volatile long used, retired;

static void retire(void) {
    retired += used; /* racing */
    used = 0;        /* racing */
}

static void append(void) {
    pthread_mutex_lock(&lock);
    int is_full = ++used == ROOM; /* racing */
    if (is_full && !careless)
        retire();
    pthread_mutex_unlock(&lock);
    if (is_full && careless)
        retire();
}

THREAD(writer) {
    volatile unsigned long line = id;
    for (long round = 0; round < ROUNDS * scale; round++) {
        for (int letter = 0; letter < 100; letter++)
            line = line * 31 + letter;
        append();
    }
}

int main(int count __attribute__((unused)), char **words) {
    read_arguments(words);
    run_threads(writer, THREADS);
    CHECK(retired + used == THREADS * ROUNDS * scale);
}
