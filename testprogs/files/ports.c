/* A server on a fixed port, on any port, and on a path, with a client in a child. */
#include "../test.h"
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/un.h>

static void serve(void *address, socklen_t size) {
    int family = ((struct sockaddr *)address)->sa_family, server = socket(family, SOCK_STREAM, 0), on = 1;
    char byte;
    setsockopt(server, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    CHECK(bind(server, address, size) == 0 && listen(server, 1) == 0);
    CHECK(getsockname(server, address, &size) == 0);
    pid_t child = FORK({
        int client = socket(family, SOCK_STREAM, 0);
        CHECK(connect(client, address, size) == 0 && write(client, "x", 1) == 1);
    });
    CHECK(read(accept(server, NULL, NULL), &byte, 1) == 1 && reap(child) == 0);
}

int main(void) {
    struct sockaddr_in fixed = {AF_INET, htons(23817), {htonl(INADDR_LOOPBACK)}, {0}}, any = fixed;
    struct sockaddr_un path = {AF_UNIX, "socket"};
    any.sin_port = 0;
    serve(&fixed, sizeof fixed);
    serve(&any, sizeof any);
    serve(&path, sizeof path);
    CHECK(ntohs(fixed.sin_port) == 23817 && !strcmp(path.sun_path, "socket") && unlink("socket") == 0);
    printf("%d\n", ntohs(any.sin_port));
}
