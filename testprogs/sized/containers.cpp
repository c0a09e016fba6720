// Correct programs of a unit test's size. The first argument chooses one, and a second plants a rare
// bug deep in its run.
#include <condition_variable>
#include <cstdlib>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <string>
#include <thread>
#include <unordered_map>
#include <vector>

static bool careless;

static void expect(bool holds) {
    if (!holds)
        abort();
}

static void in_threads(int count, const std::function<void(int)> &body) {
    std::vector<std::thread> threads;
    for (int index = 0; index < count; index++)
        threads.emplace_back(body, index);
    for (std::thread &thread : threads)
        thread.join();
}

template <typename Item> class Queue {
    std::mutex lock;
    std::condition_variable filled, emptied;
    std::deque<Item> items;

  public:
    void push(Item item) {
        std::unique_lock<std::mutex> held(lock);
        emptied.wait(held, [&] { return items.size() < 256; });
        items.push_back(std::move(item));
        filled.notify_one();
    }

    Item pop() {
        std::unique_lock<std::mutex> held(lock);
        filled.wait(held, [&] { return !items.empty(); });
        Item item = std::move(items.front());
        items.pop_front();
        emptied.notify_one();
        return item;
    }
};

// Four workers do 6,000 jobs on one map. The bug: one job lets go of the lock in mid-update.
static void pool() {
    Queue<std::function<void()>> jobs;
    std::mutex lock;
    std::map<std::string, int> counts;
    in_threads(5, [&](int index) {
        if (index > 0) {
            while (std::function<void()> job = jobs.pop())
                job();
            return;
        }
        for (int job = 0; job < 6000; job++)
            jobs.push([&, job] {
                std::string key = "key" + std::to_string(job % 10);
                std::unique_lock<std::mutex> held(lock);
                int count = counts[key]; /* racing */
                if (careless && job == 4500) {
                    held.unlock();
                    held.lock();
                }
                counts[key] = count + 1; /* racing */
            });
        for (int worker = 0; worker < 4; worker++)
            jobs.push(nullptr);
    });
    for (const auto &entry : counts)
        expect(entry.second == 600);
}

// 8,000 items pass through three stages. The bug: one is handed on before it is filled in.
static void pipeline() {
    Queue<std::shared_ptr<std::vector<int>>> raw, sorted;
    in_threads(4, [&](int stage) {
        for (int number = 0; number < (stage % 3 ? 4000 : 8000); number++) {
            if (stage == 0) {
                auto item = std::make_shared<std::vector<int>>(8);
                bool is_early = careless && number == 5555;
                if (!is_early)
                    item->front() = 1;
                raw.push(item);
                if (is_early)
                    item->front() = 1; /* racing */
            } else if (stage < 3) {
                sorted.push(raw.pop());
            } else {
                expect(sorted.pop()->front() == 1); /* racing */
            }
        }
    });
}

// Eight threads fill a cache. The bug: one key is not looked for again under the write lock.
static void cache() {
    std::shared_mutex lock;
    std::unordered_map<int, std::string> values;
    int computed = 0;
    in_threads(8, [&](int) {
        for (int key = 0; key < 9000; key++) {
            {
                std::shared_lock<std::shared_mutex> reading(lock);
                if (values.count(key)) /* racing */
                    continue;
            }
            if (careless && key == 4777) {
                std::unique_lock<std::shared_mutex> writing(lock);
                values[key] = "late", computed++; /* racing */
                continue;
            }
            std::unique_lock<std::shared_mutex> writing(lock);
            computed += values.try_emplace(key, std::to_string(key)).second; /* racing */
        }
    });
    expect(computed == 9000);
}

// A hundred threads take numbered places in a log. The bug: one reads the size before it locks.
static void crowd() {
    std::mutex lock;
    std::vector<size_t> log;
    in_threads(100, [&](int index) {
        for (int round = 0; round < 50; round++) {
            if (careless && index == 63 && round == 40) {
                size_t stale = log.size(); /* racing */
                std::lock_guard<std::mutex> held(lock);
                log.push_back(stale); /* racing */
            } else {
                std::lock_guard<std::mutex> held(lock);
                log.push_back(log.size()); /* racing */
            }
        }
    });
    for (size_t index = 0; index < log.size(); index++)
        expect(log[index] == index);
}

int main(int argc, char **argv) {
    careless = argc > 2;
    std::map<std::string, void (*)()> programs = {
        {"pool", pool}, {"pipeline", pipeline}, {"cache", cache}, {"crowd", crowd}};
    programs.at(argv[1])();
}
