/* C++20: jthread, latch, barrier, semaphore, atomic waits, futures, shared_mutex, exceptions and random_device. */
#include <atomic>
#include <barrier>
#include <condition_variable>
#include <cstdio>
#include <future>
#include <latch>
#include <random>
#include <semaphore>
#include <shared_mutex>
#include <thread>
#include <vector>

using namespace std::chrono_literals;

int main() {
    std::atomic<int> turn = 0;
    std::latch started(3);
    std::barrier round(3);
    std::counting_semaphore<4> seats(1);
    std::shared_mutex table;
    std::condition_variable_any stopping;
    auto work = [&](std::stop_token stop, int id) {
        started.arrive_and_wait();
        for (int seen; (seen = turn) != id;)
            turn.wait(seen);
        turn++, turn.notify_all();
        round.arrive_and_wait();
        seats.acquire();
        std::printf("%d drew %u\n", id, std::random_device()());
        seats.release();
        std::unique_lock lock(table);
        stopping.wait(lock, stop, [] { return false; });
    };
    std::vector<std::jthread> threads;
    for (int id = 0; id < 3; id++)
        threads.emplace_back(work, id);
    auto failing = std::async(std::launch::async, [] { std::this_thread::sleep_for(1ms), throw 7; });
    try {
        std::printf("%d\n", failing.wait_for(500us) == std::future_status::ready);
        failing.get();
    } catch (int thrown) {
        return thrown - 7;
    }
    return 1;
}
