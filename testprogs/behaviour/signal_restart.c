/* Which blocked calls fail with EINTR and which are restarted, as in signal(7). */
#include "../test.h"
#include <poll.h>

static int ends[2];
static _Atomic int done, handled;
static sem_t semaphore;

static void count(int signal) { handled += signal > 0; }

THREAD(block) {
    char byte;
    struct timespec length = {100, 0}, left;
    if (id == 0)
        CHECK(read(ends[0], &byte, 1) == -1 && errno == EINTR);
    if (id == 1)
        CHECK(sem_wait(&semaphore) == -1 && errno == EINTR);
    if (id == 2)
        CHECK(poll(NULL, 0, -1) == -1 && errno == EINTR);
    if (id == 3)
        CHECK(nanosleep(&length, &left) == -1 && errno == EINTR && left.tv_sec > 50), printf("%ld left\n", left.tv_nsec);
    if (id == 4)
        CHECK(read(ends[0], &byte, 1) == 1);
    done = 1;
}

int main(void) {
    CHECK(pipe(ends) == 0);
    sem_init(&semaphore, 0, 0);
    for (long id = 0; id < 5; id++) {
        handle(SIGUSR1, count, id >= 2 ? SA_RESTART : 0);
        done = handled = 0;
        pthread_t thread = spawn(block, id);
        while (!done && (id < 4 || handled < 3))
            usleep(200), pthread_kill(thread, SIGUSR1);
        CHECK(id < 4 || write(ends[1], "x", 1) == 1);
        join(thread);
    }
}
