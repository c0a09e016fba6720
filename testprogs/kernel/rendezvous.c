/* Each of these calls waits for what the other thread does later. */
#include "../test.h"
#include <netinet/in.h>
#include <sys/sem.h>
#include <sys/socket.h>

static _Atomic int stage;
static int semaphore, datagrams[2], sender;

THREAD(late) {
    struct sembuf up = {0, 1, 0};
    usleep(2000);
    stage = 1;
    close(open("fifo", O_WRONLY));
    usleep(2000);
    stage = 2;
    semop(semaphore, &up, 1);
    for (int piece = 0; piece < 2; piece++)
        usleep(2000), send(datagrams[0], "ab", 2, 0);
    for (int piece = 0; piece < 2; piece++)
        usleep(2000), send(sender, "ab", 2, 0);
}

int main(void) {
    struct sockaddr_in address = {AF_INET, 0, {htonl(INADDR_LOOPBACK)}, {0}};
    socklen_t size = sizeof address;
    struct sembuf down = {0, -1, 0};
    struct timespec limit = {30, 0};
    char bytes[4];
    struct iovec room = {bytes, 4};
    struct mmsghdr one = {.msg_hdr = {.msg_iov = &room, .msg_iovlen = 1}}, two[2] = {one, one};
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    sender = socket(AF_INET, SOCK_STREAM, 0);
    semaphore = semget(IPC_PRIVATE, 1, 0600);
    CHECK(!bind(listener, (void *)&address, size) && !listen(listener, 1));
    CHECK(!getsockname(listener, (void *)&address, &size) && !connect(sender, (void *)&address, size));
    CHECK(!mkfifo("fifo", 0600) && !socketpair(AF_UNIX, SOCK_DGRAM, 0, datagrams));
    pthread_t other = spawn(late, 0);
    CHECK(open("fifo", O_RDONLY) >= 0 && stage >= 1 && unlink("fifo") == 0);
    CHECK(semtimedop(semaphore, &down, 1, &limit) == 0 && stage == 2 && !semctl(semaphore, 0, IPC_RMID));
    CHECK(recvmmsg(datagrams[1], two, 2, 0, NULL) == 2);
    CHECK(recv(accept(listener, NULL, NULL), bytes, 4, MSG_PEEK | MSG_WAITALL) == 4);
    join(other);
}
