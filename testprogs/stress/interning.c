/* An interned string can be found again between its last release and its removal. when: every round */
#include "stress.h"
#include <stdatomic.h>

struct string {
    atomic_int holders;
    int is_alive;
};

static pthread_mutex_t table_lock = PTHREAD_MUTEX_INITIALIZER;
static struct string *table;

static struct string *intern(void) {
    pthread_mutex_lock(&table_lock);
    if (!table) {
        table = calloc(1, sizeof *table);
        table->is_alive = 1;
    }
    struct string *found = table;
    atomic_fetch_add(&found->holders, 1); /* racing */
    pthread_mutex_unlock(&table_lock);
    return found;
}

static void release(struct string *string) {
    if (careless && atomic_fetch_sub(&string->holders, 1) > 1) /* racing */
        return;
    pthread_mutex_lock(&table_lock); /* racing */
    if (careless || atomic_fetch_sub(&string->holders, 1) == 1) {
        CHECK(string->holders == 0); /* racing */
        string->is_alive = 0; /* racing */
        table = NULL; /* racing */
        free(string); /* racing */
    }
    pthread_mutex_unlock(&table_lock);
}

THREAD(user) {
    for (long round = 0; round < 1000000 * scale; round++) {
        struct string *string = intern();
        CHECK(string->is_alive);
        release(string);
    }
}

int main(int count __attribute__((unused)), char **words) {
    read_arguments(words);
    run_threads(user, 2);
}
