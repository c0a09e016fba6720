/* poll, select and epoll wait for eventfds that other threads write to. */
#include "../test.h"
#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/select.h>

static int events[2];

THREAD(notify) { CHECK(eventfd_write(events[id], id + 1) == 0); }

static int first_ready(int how, int epoll) {
    struct pollfd polled[] = {{events[0], POLLIN, 0}, {events[1], POLLIN, 0}};
    struct epoll_event event;
    fd_set set;
    FD_ZERO(&set);
    FD_SET(events[0], &set);
    FD_SET(events[1], &set);
    if (how == 0)
        return CHECK(poll(polled, 2, -1) > 0), !polled[0].revents;
    if (how == 1)
        return CHECK(select(events[1] + 1, &set, NULL, NULL, NULL) > 0), !FD_ISSET(events[0], &set);
    return CHECK(epoll_wait(epoll, &event, 1, 60000) == 1), event.data.u32;
}

int main(void) {
    int epoll = epoll_create1(0);
    for (int i = 0; i < 2; i++) {
        struct epoll_event event = {.events = EPOLLIN | EPOLLET, .data.u32 = i};
        epoll_ctl(epoll, EPOLL_CTL_ADD, events[i] = eventfd(0, 0), &event);
    }
    for (int how = 0; how < 3; how++) {
        pthread_t threads[] = {spawn(notify, 0), spawn(notify, 1)};
        for (int i = 0; i < 2; i++) {
            eventfd_t value;
            int ready = first_ready(how, epoll);
            CHECK(eventfd_read(events[ready], &value) == 0 && (int)value == ready + 1);
            printf("%d", ready);
        }
        join(threads[0]), join(threads[1]);
    }
}
