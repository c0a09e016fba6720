// Fails in a worker, in the way that the argument names.
#include <cassert>
#include <climits>
#include <stdexcept>
#include <string_view>
#include <thread>
#include <vector>

volatile int shared = INT_MAX;
int *volatile block;

[[gnu::noinline]] static void fail(std::string_view how) {
    if (how == "throw")
        throw std::runtime_error("no luck"); /* mark: throw */
    if (how == "library")
        shared = std::vector<int>().at(shared); /* mark: library */
    assert(how != "assert");                    /* mark: assert */
    if (how == "address")
        shared = *block; /* mark: address */
    if (how == "undefined")
        shared = shared + 1; /* mark: undefined */
    if (how == "thread")
        shared = 1; /* mark: thread */
}

int main(int, char **argv) {
    block = new int;
    delete block;
    std::jthread first(fail, argv[1]);
    if (argv[1] == std::string_view("thread"))
        std::jthread second(fail, argv[1]);
}
