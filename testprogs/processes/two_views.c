/* One semaphore at two addresses. */
#include "../test.h"

static sem_t *views[2];

THREAD(post) { sem_post(views[1]); }

int main(void) {
    int file = memfd_create("semaphore", 0);
    CHECK(ftruncate(file, 8192) == 0);
    views[0] = (sem_t *)((char *)mmap(NULL, 8192, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0) + 4096);
    views[1] = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, file, 4096);
    sem_init(views[0], 1, 0);
    pthread_t poster = spawn(post, 0);
    CHECK(sem_wait(views[0]) == 0);
    join(poster);
}
