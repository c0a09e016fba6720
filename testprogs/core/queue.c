/* Two producers and two consumers share a bounded queue. The order of its lines is the schedule's. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

static struct {
    pthread_mutex_t lock;
    pthread_cond_t filled, emptied;
    long items[2];
    int count;
} queue = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, PTHREAD_COND_INITIALIZER, {0}, 0};
static long each = 10;

static void push(long item) {
    pthread_mutex_lock(&queue.lock);
    while (queue.count == 2)
        pthread_cond_wait(&queue.emptied, &queue.lock);
    queue.items[queue.count++] = item; /* mark: push */
    pthread_cond_signal(&queue.filled);
    pthread_mutex_unlock(&queue.lock);
}

static long pop(void) {
    pthread_mutex_lock(&queue.lock);
    while (queue.count == 0)
        pthread_cond_wait(&queue.filled, &queue.lock); /* mark: wait */
    long item = queue.items[--queue.count];            /* mark: pop */
    pthread_cond_signal(&queue.emptied);
    pthread_mutex_unlock(&queue.lock);
    return item;
}

static void *produce(void *first) {
    for (long i = 0; i < each; i++)
        push((long)first + i); /* mark: produce */
    return NULL;
}

static void *consume(void *name) {
    for (long i = 0; i < each; i++) {
        long item = pop(); /* mark: consume */
        printf("%s took %ld\n", (char *)name, item);
        fflush(stdout);
    }
    return NULL;
}

int main(int argc, char **argv) {
    pthread_t threads[4];
    if (argc > 1)
        each = atol(argv[1]);
    pthread_create(&threads[0], NULL, produce, (void *)100);
    pthread_create(&threads[1], NULL, produce, (void *)200);
    pthread_create(&threads[2], NULL, consume, "a");
    pthread_create(&threads[3], NULL, consume, "b");
    for (int i = 0; i < 4; i++)
        pthread_join(threads[i], NULL);
    return 0;
}
