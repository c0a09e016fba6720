// One lost update for each way to reach memory. The argument is the expression that it must be called by.
#include <cstdlib>
#include <functional>
#include <memory>
#include <string>
#include <thread>
#include <vector>

struct Queue {
    long tail, head;
};

struct Job {
    int number, done;
};

struct Outer {
    char padding[24];
    Queue *inner;
};

class Counter {
    long before = 0;

  public:
    long total = 0;
    void add() { total = total + 1 + before; }
};

static void push(Queue *queue) { queue->head++; }
static void finish(Job *job) { job[10].done++; }
static void push_shared(const std::shared_ptr<Outer> &shared) { shared->inner->head++; }
static void fill(std::vector<Job> &slots) { slots[3].done++; }

int main(int, char **argv) {
    std::string name = argv[1];
    Queue *queue = new Queue(), local = {};
    Job *job = new Job[16]();
    auto shared = std::make_shared<Outer>(Outer{{}, new Queue()});
    std::vector<Job> slots(8);
    auto counter = std::make_unique<Counter>();
    auto add = [&] {
        if (name == "queue->head")
            push(queue);
        else if (name == "job[10].done")
            finish(job);
        else if (name == "shared->inner->head")
            push_shared(shared);
        else if (name == "slots[3].done")
            fill(slots);
        else if (name == "total")
            counter->add();
        else
            local.head++;
    };
    std::thread first(add), second(add);
    first.join(), second.join();
    return queue->head + job[10].done + shared->inner->head + slots[3].done + counter->total + local.head != 2;
}
