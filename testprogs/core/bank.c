/* The tutorial's program: two deposits, one of which can be lost. */
#include <assert.h>
#include <pthread.h>
#include <stdio.h>

int balance;

void *deposit(void *amount) {
    int seen = balance;
    balance = seen + *(int *)amount;
    return NULL;
}

int main(void) {
    int ten = 10, twenty = 20;
    pthread_t first, second;
    pthread_create(&first, NULL, deposit, &ten);
    pthread_create(&second, NULL, deposit, &twenty);
    pthread_join(first, NULL);
    pthread_join(second, NULL);
    fprintf(stderr, "balance %d\n", balance);
    assert(balance == 30);
    return 0;
}
