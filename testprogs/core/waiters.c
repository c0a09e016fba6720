/* The program of the published step lists: two threads wait until a counter is 3, and two add to it. */
#include "../test.h"

static pthread_mutex_t a = PTHREAD_MUTEX_INITIALIZER, b = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int counter;

THREAD(wait_for_three) {
    pthread_mutex_lock(&a);
    while (counter != 3)
        dprintf(1, "%ld wakes with %d\n", id, pthread_cond_wait(&changed, &a));
    pthread_mutex_unlock(&a);
}

THREAD(add_one) {
    pthread_mutex_lock(&b);
    dprintf(1, "counter %d\n", ++counter);
    pthread_mutex_unlock(&b);
    pthread_cond_broadcast(&changed);
}

int main(void) {
    pthread_t threads[4];
    for (long id = 1; id <= 4; id++)
        threads[id - 1] = spawn(id <= 2 ? wait_for_three : add_one, id);
    dprintf(1, "counter %d\n", ++counter);
    for (int i = 0; i < 4; i++)
        join(threads[i]);
}
