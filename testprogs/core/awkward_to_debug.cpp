// Each argument is a scene that takes a debugger more than breakpoints and steps.
#include <cstring>
#include <pthread.h>
#include <stdexcept>
#include <sys/mman.h>
#include <unistd.h>

int *page;
volatile int stage;

void ready() {}

static void fail() {
    usleep(1);
    throw std::runtime_error("thrown");
}

static void *rest(void *unused) {
    pause();
    return unused;
}

int main(int, char **arguments) {
    const char *scene = arguments[1];
    if (!strcmp(scene, "discards")) {
        page = static_cast<int *>(mmap(nullptr, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
        *page = 7;
        ready();
        madvise(page, 4096, MADV_DONTNEED);
    } else if (!strcmp(scene, "reads")) {
        int ends[2];
        page = new int(7);
        if (pipe(ends) || write(ends[1], "\0\0\0", 4) != 4)
            return 1;
        ready();
        return read(ends[0], page, 4) != 4;
    } else if (!strcmp(scene, "catches")) {
        try {
            stage = 1;
            fail(); /* mark: tries */
        } catch (const std::exception &) {
            stage = 2; /* mark: caught */
        }
    } else if (!strcmp(scene, "cancels")) {
        pthread_t thread;
        pthread_create(&thread, nullptr, rest, nullptr);
        usleep(1000);
        pthread_cancel(thread);
        pthread_join(thread, nullptr);
    } else if (!strcmp(scene, "executes")) {
        stage = 3;
        ready();
        execl(arguments[2], arguments[2], "last", nullptr);
    } else {
        stage = 4;
        ready();
    }
}
