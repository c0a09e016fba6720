/* A queue that grows shows its new array before it has copied the old. when: one round in thousands */
#include "stress.h"
#include <atomic>
#include <memory>
#include <thread>
#include <vector>

struct Queue {
    using Array = std::vector<std::atomic<long>>;
    std::vector<std::unique_ptr<Array>> all;
    std::atomic<Array *> array{all.emplace_back(new Array(4096)).get()};
    std::atomic<long> head{0}, tail{0};

    void grow() {
        Array *old = array, *grown = all.emplace_back(new Array(2 * old->size())).get();
        long last = tail - 1;
        for (long index = 0; index < last; index++)
            (*grown)[index].store((*old)[index], std::memory_order_relaxed);
        if (careless)
            array = grown; /* racing */
        (*grown)[last] = (*old)[last].load(); /* racing */
        array = grown;
    }

    void push(long item) {
        if (tail == (long)array.load()->size())
            grow();
        (*array.load())[tail] = item;
        tail++;
    }

    long newest() {
        long last = tail - 1;
        return last < 0 ? 1 : (*array.load())[last].load(); /* racing */
    }
};

int main(int, char **words) {
    read_arguments(words);
    Queue queue;
    std::atomic<bool> is_done{false};
    std::thread reader([&] {
        for (long looks = 0; !is_done; looks++) {
            CHECK(queue.newest() != 0);
            std::this_thread::yield();
        }
    });
    for (long item = 1; item <= 4000000 * scale; item++)
        queue.push(item);
    is_done = true;
    reader.join();
}
