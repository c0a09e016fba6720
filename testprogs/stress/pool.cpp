/* A pool sets its flag to stop without the lock, so a worker can miss it and sleep for ever. when: at shutdown */
#include "stress.h"
#include <atomic>
#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

class Pool {
    std::mutex lock;
    std::condition_variable changed;
    std::deque<std::function<void()>> jobs;
    std::atomic<bool> stops{false};
    std::vector<std::thread> workers;

    void work() {
        for (std::unique_lock held(lock);; held.lock()) {
            while (jobs.empty() && !stops) /* racing */
                changed.wait(held);        /* racing */
            if (jobs.empty())
                return;
            auto job = std::move(jobs.front());
            jobs.pop_front();
            held.unlock();
            job();
        }
    }

  public:
    explicit Pool(int size) {
        while (size--)
            workers.emplace_back([this] { work(); });
    }

    void submit(std::function<void()> job) {
        std::lock_guard held(lock);
        jobs.push_back(std::move(job));
        changed.notify_one();
    }

    ~Pool() {
        {
            std::unique_lock held(lock, std::defer_lock);
            if (!careless)
                held.lock();
            stops = true; /* racing */
        }
        changed.notify_all(); /* racing */
        for (auto &worker : workers)
            worker.join();
    }
};

int main(int, char **words) {
    read_arguments(words);
    std::atomic<long> done{0};
    const long jobs = 600000 * scale;
    {
        Pool pool(3);
        for (long job = 0; job < jobs; job++)
            pool.submit([&] { done++; });
        while (done < jobs)
            std::this_thread::yield();
    }
    CHECK(done == jobs);
}
