/* Main adds 3 and prints, while a second thread adds 5: it prints 3 or 8. */
#include <pthread.h>
#include <stdio.h>

static volatile int shared;

static void *add_five(void *unused) {
    shared += 5; /* mark: five */
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, add_five, NULL);
    shared += 3; /* mark: three */
    printf("%d\n", shared);
    pthread_join(thread, NULL); /* mark: join */
    return 0;
}
