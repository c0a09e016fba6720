// queue.c in C++: the order of its lines is the schedule's.
#include <condition_variable>
#include <cstdio>
#include <cstdlib>
#include <mutex>
#include <thread>

static std::mutex lock;
static std::condition_variable filled, emptied;
static long items[2];
int waiting;

[[gnu::noinline]] static void push(long item) {
    std::unique_lock held(lock);
    emptied.wait(held, [] { return waiting < 2; });
    items[waiting++] = item; /* mark: push */
    filled.notify_one();
}

[[gnu::noinline]] static long pop() {
    std::unique_lock held(lock);
    filled.wait(held, [] { return waiting > 0; });
    long item = items[--waiting]; /* mark: pop */
    emptied.notify_one();
    return item;
}

int main(int argc, char **argv) {
    long each = argc > 1 ? std::atol(argv[1]) : 10;
    auto produce = [each](long first) {
        for (long i = 0; i < each; i++)
            push(first + i);
    };
    auto consume = [each](const char *name) {
        for (long i = 0; i < each; i++) {
            std::printf("%s took %ld\n", name, pop());
            std::fflush(stdout);
        }
    };
    std::jthread first(produce, 100), second(produce, 200), a(consume, "a"), b(consume, "b");
}
