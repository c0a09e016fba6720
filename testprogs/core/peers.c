/* Sends one message to a peer, from a second thread. The arguments are the way, and a port or a path. */
#include "../test.h"
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/un.h>

static char **words;

void answered(void) {}

THREAD(pay) {
    struct sockaddr_in port = {AF_INET, htons(atoi(words[2])), {htonl(INADDR_LOOPBACK)}, {0}};
    struct sockaddr_un path = {AF_UNIX, ""};
    int is_local = !strcmp(words[1], "local"), is_udp = !strcmp(words[1], "udp");
    int peer = socket(is_local ? AF_UNIX : AF_INET, is_udp ? SOCK_DGRAM : SOCK_STREAM, 0);
    char answer[8] = "";
    strncpy(path.sun_path, words[2], sizeof path.sun_path - 1);
    if (is_udp) {
        CHECK(sendto(peer, "PAY\n", 4, 0, (void *)&port, sizeof port) == 4);
    } else if (connect(peer, is_local ? (void *)&path : (void *)&port, is_local ? sizeof path : sizeof port)) {
        CHECK(!strcmp(words[1], "refused") && errno == ECONNREFUSED);
    } else {
        for (int round = 0; round < 2; round++) {
            CHECK(write(peer, round ? "BYE\n" : "PAY\n", 4) == 4 && read(peer, answer, 3) == 3 && !strcmp(answer, "OK\n"));
            answered();
        }
    }
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    words = argv;
    run_threads(pay, 1);
}
