/* What is set up before the first thread is there in every run, and is that run's own. */
#include "../test.h"
#include <sys/sem.h>

static char *secret;
static int semaphore;

THREAD(use) { CHECK(*secret == 1 && semop(semaphore, &(struct sembuf){0, 1, 0}, 1) == 0); }

int main(void) {
    secret = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(madvise(secret, 1, MADV_WIPEONFORK) == 0);
    *secret = 1;
    semaphore = semget(IPC_PRIVATE, 1, 0600);
    run_threads(use, 2);
    CHECK(semctl(semaphore, 0, GETVAL) == 2 && semctl(semaphore, 0, IPC_RMID) == 0);
}
