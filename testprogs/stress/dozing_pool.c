/* An idle worker yields for a while, and then sleeps without another look at its mail. when: every round */
#include "stress.h"
#include <sched.h>
#include <stdatomic.h>

enum { WORKERS = 6, IDLE_ROUNDS = 30 };

static struct worker {
    pthread_mutex_t lock;
    pthread_cond_t bell;
    atomic_int mail;
    int sleeps;
} workers[WORKERS + 1], *const boss = &workers[WORKERS];
static atomic_int pending;

static void post(struct worker *to, int mail) {
    to->mail = mail; /* racing */
    pthread_mutex_lock(&to->lock); /* racing */
    to->sleeps = 0; /* racing */
    pthread_cond_signal(&to->bell); /* racing */
    pthread_mutex_unlock(&to->lock);
}

static int receive(struct worker *own, int rounds, int looks_again) {
    for (int round = 0; !own->mail; round++) { /* racing */
        if (round < rounds) {
            sched_yield();
            continue;
        }
        pthread_mutex_lock(&own->lock); /* racing */
        for (own->sleeps = !looks_again || !own->mail; own->sleeps;) /* racing */
            pthread_cond_wait(&own->bell, &own->lock); /* racing */
        pthread_mutex_unlock(&own->lock);
    }
    return atomic_exchange(&own->mail, 0);
}

static void *work(void *own) {
    while (receive(own, IDLE_ROUNDS, !careless) > 0)
        if (--pending == 0)
            post(boss, 1);
    return NULL;
}

int main(int count, char **words) {
    (void)count;
    read_arguments(words);
    pthread_t threads[WORKERS];
    for (int index = 0; index < WORKERS; index++)
        pthread_create(&threads[index], NULL, work, &workers[index]);
    for (long round = 0; round < 20000 * scale; round++) {
        pending = WORKERS;
        for (int index = 0; index < WORKERS; index++)
            post(&workers[index], 1);
        receive(boss, 0, 1);
    }
    for (int index = 0; index < WORKERS; index++)
        post(&workers[index], -1), pthread_join(threads[index], NULL);
}
