/* The threads of C11. */
#include "../test.h"
#include <threads.h>

static mtx_t lock;
static cnd_t changed;
static int turn;

static int work(void *id) {
    mtx_lock(&lock);
    while (turn != (long)id)
        cnd_wait(&changed, &lock);
    printf("%d", turn++);
    cnd_broadcast(&changed);
    return mtx_unlock(&lock);
}

int main(void) {
    thrd_t threads[3];
    mtx_init(&lock, mtx_plain);
    cnd_init(&changed);
    for (long id = 2; id >= 0; id--)
        thrd_create(&threads[id], work, (void *)id);
    for (int i = 0; i < 3; i++)
        CHECK(thrd_join(threads[i], NULL) == thrd_success);
}
