/* A process dies with a robust mutex and a lock on a file, and another waits for both. */
#include "../test.h"
#include <sys/file.h>

int main(void) {
    pthread_mutex_t *lock = shared_memory(sizeof *lock);
    sem_t *taken = shared_memory(sizeof *taken);
    pthread_mutexattr_t how;
    struct flock whole = {.l_type = F_WRLCK}, holder = whole;
    int file = memfd_create("lock", 0);
    pthread_mutexattr_init(&how);
    pthread_mutexattr_setpshared(&how, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_setrobust(&how, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(lock, &how);
    sem_init(taken, 1, 0);
    pid_t child = FORK({
        CHECK(pthread_mutex_lock(lock) == 0 && fcntl(file, F_SETLK, &whole) == 0);
        sem_post(taken);
        usleep(2000);
    });
    sem_wait(taken);
    CHECK(fcntl(file, F_GETLK, &holder) == 0 && (holder.l_type == F_UNLCK || holder.l_pid == child));
    CHECK(fcntl(file, F_SETLKW, &whole) == 0 && pthread_mutex_lock(lock) == EOWNERDEAD);
    printf("%d %d\n", holder.l_type, reap(child));
}
