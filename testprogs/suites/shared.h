/* What the suites of each C++ framework test. */
#pragma once
#include <chrono>
#include <fstream>
#include <mutex>
#include <thread>

struct Tickets {
    int next = 0;
    std::mutex lock;

    void draw() {
#ifdef FIXED
        std::lock_guard<std::mutex> guard(lock);
#endif
        int seen = next;
        next = seen + 1; /* mark: store */
    }
};

inline int draw_in_threads(int threads) {
    Tickets tickets;
    std::thread others[4];
    for (int index = 0; index < threads; index++)
        others[index] = std::thread([&] { tickets.draw(); });
    for (int index = 0; index < threads; index++)
        others[index].join();
    return tickets.next;
}

inline int count_under_a_lock() {
    int count = 0;
    std::mutex lock;
    auto add = [&] {
        std::lock_guard<std::mutex> guard(lock);
        count++;
    };
    std::thread other(add);
    add();
    other.join();
    return count;
}

inline bool is_done_after_a_sleep() {
    std::mutex lock;
    bool done = false;
    std::thread other([&] {
        std::lock_guard<std::mutex> guard(lock);
        done = true;
    });
    std::this_thread::sleep_for(std::chrono::seconds(1));
    lock.lock();
    bool seen = done;
    lock.unlock();
    other.join();
    return seen;
}

inline bool leave_a_file() { return static_cast<bool>(std::ofstream("left.txt") << "behind"); }
