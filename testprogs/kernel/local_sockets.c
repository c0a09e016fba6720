/* A full queue of datagrams, names that do not fit their room, and a descriptor that is passed. */
#include "../test.h"

#include <sys/socket.h>
#include <sys/un.h>

enum { MESSAGES = 40 };
static int server;

static socklen_t name(struct sockaddr_un *address, const char *role) {
    *address = (struct sockaddr_un){AF_UNIX, ""};
    return 3 + sprintf(address->sun_path + 1, "%s %9d", role, getpid());
}

THREAD(reader) {
    struct sockaddr_un sender, seen;
    socklen_t size = name(&sender, "client");
    usleep(2000);
    for (int index = 0; index < MESSAGES; index++) {
        socklen_t room = index % 4 * 9 + 4, length = room;
        struct msghdr message = {.msg_name = &seen, .msg_namelen = room};
        CHECK(index % 3 ? recvfrom(server, NULL, 0, 0, (void *)&seen, &length) == 0
                        : recvmsg(server, &message, 0) == 0 && (length = message.msg_namelen));
        CHECK(length == size && !memcmp(&seen, &sender, room < size ? room : size));
    }
}

static void pass_output(void) {
    int pair[2], received = 1;
    char room[CMSG_SPACE(sizeof(int))] = {0};
    struct msghdr message = {.msg_control = room, .msg_controllen = sizeof room};
    struct stat before, after;
    *CMSG_FIRSTHDR(&message) = (struct cmsghdr){CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS};
    memcpy(CMSG_DATA(CMSG_FIRSTHDR(&message)), &received, sizeof received);
    CHECK(!socketpair(AF_UNIX, SOCK_DGRAM, 0, pair));
    CHECK(!sendmsg(pair[0], &message, 0) && !recvmsg(pair[1], &message, 0));
    memcpy(&received, CMSG_DATA(CMSG_FIRSTHDR(&message)), sizeof received);
    CHECK(!fstat(1, &before) && !fstat(received, &after) && received > 2);
    CHECK(before.st_ino == after.st_ino && before.st_mode == after.st_mode);
}

int main(void) {
    struct sockaddr_un to, own;
    socklen_t size = name(&to, "server"), own_size = name(&own, "client"), length = 5;
    int client = socket(AF_UNIX, SOCK_DGRAM, 0);
    server = socket(AF_UNIX, SOCK_DGRAM, 0);
    CHECK(!bind(server, (void *)&to, size) && !bind(client, (void *)&own, own_size));
    CHECK(!getsockname(client, (void *)&own, &length) && length == own_size && own.sun_path[1] == 'c');
    pthread_t thread = spawn(reader, 0);
    for (int index = 0; index < MESSAGES; index++)
        CHECK(sendto(client, "x", 1, 0, (void *)&to, size) == 1);
    join(thread);
    pass_output();
}
