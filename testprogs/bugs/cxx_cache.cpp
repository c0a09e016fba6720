/* C++: a map is looked up under one hold of its mutex and filled under another. preemptions: 1 */
#include "../test.h"
#include <map>
#include <mutex>
#include <thread>

static std::mutex cache_lock;
static std::map<int, int> cache;

static void fill(int key) {
    std::unique_lock<std::mutex> hold(cache_lock);
    if (cache.count(key)) /* racing */
        return;
    BUG(hold.unlock());
    BUG(hold.lock());
    CHECK(cache.emplace(key, key * key).second); /* racing */
}

int main() {
    std::thread first(fill, 3), second(fill, 3);
    first.join();
    second.join();
}
