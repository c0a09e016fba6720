/* `threads N` or `processes N`: so many, all alive at once. */
#include "../test.h"

static pthread_barrier_t all_there;

static void *meet(void *unused) {
    pthread_barrier_wait(&all_there);
    return unused;
}

int main(int count, char **arguments) {
    CHECK(count == 3);
    int size = atoi(arguments[2]), ends[2];
    if (!strcmp(arguments[1], "threads")) {
        pthread_t threads[size];
        pthread_barrier_init(&all_there, NULL, size);
        for (int i = 0; i < size; i++)
            CHECK(pthread_create(&threads[i], NULL, meet, NULL) == 0);
        for (int i = 0; i < size; i++)
            pthread_join(threads[i], NULL);
        return 0;
    }
    CHECK(pipe(ends) == 0);
    for (int i = 0; i < size; i++)
        if (fork() == 0)
            _exit(close(ends[1]) + read(ends[0], ends, 1));
    close(ends[1]);
    while (wait(NULL) > 0)
        continue;
}
