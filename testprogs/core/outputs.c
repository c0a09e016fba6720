/* Hands $WORD, five letters, to the call that the argument names. It prints nothing of its own. */
#include "../test.h"
#include <netinet/in.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/uio.h>

#define ON(name) else if (!strcmp(argv[argc - 1], name))

int main(int argc, char **argv) {
    char *word = getenv("WORD");
    struct iovec part = {word, 5};
    struct mmsghdr message = {.msg_hdr = {.msg_iov = &part, .msg_iovlen = 1}};
    struct sockaddr_in nobody = {AF_INET, htons(9), {htonl(INADDR_LOOPBACK)}, {0}};
    int ends[2], pair[2], source = memfd_create("source", 0), sink = memfd_create("sink", 0);
    CHECK(!pipe(ends) && !socketpair(AF_UNIX, SOCK_DGRAM, 0, pair) && !ftruncate(source, 5));
    /* This is the one way to fill a file that takes no call. */
    memcpy(mmap(NULL, 5, PROT_WRITE, MAP_SHARED, source, 0), word, 5);
    if (argc < 2)
        return 2;
    ON("write") CHECK(write(sink, word, 5) == 5);
    ON("pwrite64") CHECK(pwrite(sink, word, 5, 3) == 5);
    ON("pwritev2") CHECK(pwritev2(ends[1], &part, 1, -1, 0) == 5);
    ON("sendto") CHECK(send(pair[0], word, 5, 0) == 5);
    ON("sendmmsg") CHECK(sendmmsg(pair[0], &message, 1, 0) == 1);
    ON("network") CHECK(sendto(socket(AF_INET, SOCK_DGRAM, 0), word, 5, 0, (void *)&nobody, sizeof nobody) == 5);
    ON("vmsplice") CHECK(vmsplice(ends[1], &part, 1, 0) == 5);
    ON("sendfile") CHECK(sendfile(pair[0], source, NULL, 5) == 5);
    ON("splice") CHECK(splice(source, &(off_t){0}, ends[1], NULL, 5, 0) == 5);
    ON("copy_file_range") CHECK(copy_file_range(source, NULL, sink, NULL, 5, 0) == 5);
    ON("openat") CHECK(open(word, O_WRONLY | O_CREAT, 0600) >= 0);
    ON("mkdir") mkdir(word, 0700);
    ON("unlink") unlink(word);
    ON("rename") rename(word, "renamed");
    ON("access") return access("flag", F_OK) ? sched_yield() : 0;
    ON("newfstatat") {
        struct stat about;
        return !stat("flag", &about) && about.st_size > 3 ? sched_yield() : 0;
    }
}
