/* The benchmarks' workloads. Arguments: which one, and its size. */
#include "../test.h"

static long size;

static void quicksort(int *items, long count) {
    if (count < 2)
        return;
    long low = 0, high = count - 1;
    for (int pivot = items[count / 2];; low++, high--) {
        while (items[low] < pivot)
            low++;
        while (items[high] > pivot)
            high--;
        if (low >= high)
            break;
        int swapped = items[low];
        items[low] = items[high], items[high] = swapped;
    }
    quicksort(items, low);
    quicksort(items + low, count - low);
}

THREAD(sort) {
    int *items = malloc(size * sizeof *items);
    for (unsigned long i = 0, value = 1; i < (unsigned long)size; i++)
        items[i] = (value = value * 6364136223846793005 + 1) >> 33;
    quicksort(items, size);
    printf("%d\n", items[size / 2]);
}

THREAD(multiply) {
    double *a = calloc(3 * size * size, sizeof *a), *b = a + size * size, *c = b + size * size;
    for (long i = 0; i < 2 * size * size; i++)
        a[i] = i % 7;
    for (long i = 0; i < size; i++)
        for (long k = 0; k < size; k++)
            for (long j = 0; j < size; j++)
                c[i * size + j] += a[i * size + k] * b[k * size + j];
    printf("%f\n", c[size + 1]);
}

THREAD(lock) {
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    for (long i = 0; i < size; i++)
        pthread_mutex_lock(&mutex), pthread_mutex_unlock(&mutex);
}

THREAD(read_clock) {
    for (long i = 0; i < size; i++)
        now_us();
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    size = atol(argv[2]);
    const char *names[] = {"quicksort", "matrix", "locks", "clocks"};
    void *(*starts[])(void *) = {sort, multiply, lock, read_clock};
    for (int i = 0; i < 4; i++)
        if (strcmp(argv[1], names[i]) == 0)
            join(spawn(starts[i], 0));
}
