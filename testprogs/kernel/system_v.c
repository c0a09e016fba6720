/* System V objects name our pids and times, count their waiters, and wake them when they are removed. */
#include "../test.h"
#include <sys/msg.h>
#include <sys/sem.h>
#include <sys/shm.h>

int main(void) {
    struct { long type; char text; } message = {1, 'a'};
    struct msqid_ds queue_facts;
    struct shmid_ds memory_facts;
    time_t began = time(NULL);
    int queue = msgget(IPC_PRIVATE, 0600), set = semget(IPC_PRIVATE, 1, 0600), memory = shmget(IPC_PRIVATE, 4096, 0600);
    printf("%d %d %d\n", queue, set, memory);
    CHECK(msgsnd(queue, &message, 1, 0) == 0 && msgctl(queue, IPC_STAT, &queue_facts) == 0);
    CHECK(queue_facts.msg_lspid == getpid() && queue_facts.msg_stime >= began - 1 && queue_facts.msg_stime <= time(NULL) + 1);
    CHECK(shmctl(memory, IPC_STAT, &memory_facts) == 0 && memory_facts.shm_cpid == getpid());
    CHECK(semctl(set, 0, SETVAL, 0) == 0 && semctl(set, 0, GETPID) == getpid());
    struct sembuf down = {0, -1, 0};
    pid_t child = FORK(CHECK(semop(set, &down, 1) == -1 && errno == EIDRM));
    while (semctl(set, 0, GETNCNT) == 0)
        usleep(1000);
    CHECK(semctl(set, 0, IPC_RMID) == 0 && reap(child) == 0);
    CHECK(msgctl(queue, IPC_RMID, NULL) == 0 && shmctl(memory, IPC_RMID, NULL) == 0);
}
