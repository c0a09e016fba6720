/* A write far larger than the buffer, through a pipe, a socket pair and a loopback connection. */
#include "../test.h"
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/uio.h>

static unsigned char sent[6 << 20], received[6 << 20];
static long size;
static int ends[2];
static struct sockaddr_in address = {.sin_family = AF_INET};

THREAD(send_all) {
    struct iovec halves[] = {{sent, 1000}, {sent + 1000, size - 1000}};
    struct msghdr message = {.msg_iov = halves, .msg_iovlen = 2};
    if (id == 2) {
        ends[1] = socket(AF_INET, SOCK_STREAM, 0);
        CHECK(connect(ends[1], (struct sockaddr *)&address, sizeof address) == 0);
    }
    CHECK((id == 0 ? writev(ends[1], halves, 2) : id == 1 ? sendmsg(ends[1], &message, 0) : write(ends[1], sent, size)) == size);
    close(ends[1]);
}

static void receive_all(pthread_t sender, int whole) {
    long total = whole ? recv(ends[0], received, size - 10, MSG_WAITALL) : 0, pieces = 0;
    CHECK(!whole || total == size - 10);
    for (long got; (got = read(ends[0], received + total, sizeof received - total)) > 0; pieces++)
        total += got;
    CHECK(total == size && memcmp(sent, received, size) == 0);
    printf("%ld pieces\n", pieces);
    join(sender);
}

int main(void) {
    for (size_t i = 0; i < sizeof sent; i += 997)
        sent[i] = i;
    size = 300000;
    CHECK(pipe(ends) == 0);
    receive_all(spawn(send_all, 0), 0);
    size = 900000;
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    receive_all(spawn(send_all, 1), 1);

    size = 5 << 20;
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    socklen_t length = sizeof address;
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    CHECK(bind(listener, (struct sockaddr *)&address, length) == 0 && listen(listener, 1) == 0);
    getsockname(listener, (struct sockaddr *)&address, &length);
    pthread_t sender = spawn(send_all, 2);
    CHECK((ends[0] = accept(listener, NULL, NULL)) >= 0);
    receive_all(sender, 0);
}
