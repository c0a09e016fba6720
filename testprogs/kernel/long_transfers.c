/* No switch cuts one long call short. */
#include "../test.h"
#include <sys/sendfile.h>

enum { SIZE = 24 << 20 };

THREAD(work) {
    int from = memfd_create("from", 0), to = memfd_create("to", 0);
    for (int naps = 0; id == 0 && naps < 20; naps++)
        usleep(500);
    CHECK(id == 0 || read(open("/dev/zero", O_RDONLY), malloc(SIZE), SIZE) == SIZE);
    CHECK(id == 0 || (ftruncate(from, SIZE) == 0 && sendfile(to, from, NULL, SIZE) == SIZE));
}

int main(void) {
    int text = memfd_create("text", 0);
    off_t offset = 1;
    run_threads(work, 2);
    CHECK(write(text, "(sent)\n", 7) == 7 && sendfile(1, text, &offset, 99) == 6 && offset == 7);
}
