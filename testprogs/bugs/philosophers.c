/* Five dining philosophers each take the left fork first. preemptions: 1 */
#include "../test.h"

static pthread_mutex_t forks[5];

THREAD(dine) {
    long first = id, second = (id + 1) % 5;
    FIX(first > second ? (second = first, first = 0) : 0);
    pthread_mutex_lock(&forks[first]); /* racing */
    pthread_mutex_lock(&forks[second]); /* racing */
    pthread_mutex_unlock(&forks[second]);
    pthread_mutex_unlock(&forks[first]);
}

int main(void) { run_threads(dine, 5); }
