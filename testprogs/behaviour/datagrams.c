/* Datagrams keep their bounds, and a socket's own time-out expires. */
#include "../test.h"
#include <sys/socket.h>

static int ends[2];

THREAD(send_one) { CHECK(send(ends[1], "abcdef", id, 0) == id); }

int main(void) {
    char buffer[16];
    struct timeval patience = {0, 2000};
    CHECK(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0);
    pthread_t threads[] = {spawn(send_one, 0), spawn(send_one, 3), spawn(send_one, 5)};
    for (int i = 0; i < 3; i++) {
        long peeked = recv(ends[0], buffer, sizeof buffer, MSG_PEEK);
        CHECK(recv(ends[0], buffer, sizeof buffer, 0) == peeked);
        printf("%ld\n", peeked);
    }
    for (int i = 0; i < 3; i++)
        join(threads[i]);
    CHECK(recv(ends[0], buffer, 1, MSG_DONTWAIT) == -1 && errno == EAGAIN);
    setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    CHECK(recv(ends[0], buffer, 1, 0) == -1 && errno == EAGAIN);
}
