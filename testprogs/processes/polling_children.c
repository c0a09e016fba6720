/* Processes that spin, sleep and poll for each other share one time. */
#include "../test.h"

int main(void) {
    volatile long *mailbox = shared_memory(2 * sizeof *mailbox);
    long began = now_us();
    pid_t child = FORK({
        while (!mailbox[0])
            usleep(100);
        usleep(3000);
        mailbox[1] = now_us();
    });
    mailbox[0] = 1;
    while (!mailbox[1])
        continue;
    CHECK(mailbox[1] >= began + 3000 && mailbox[1] <= now_us());
    while (waitpid(child, NULL, WNOHANG) == 0)
        usleep(1000);
    printf("%ld\n", mailbox[1] - began);
}
