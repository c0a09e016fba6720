/* pthread_kill, pthread_sigqueue and raise reach the right thread, with their information. */
#include "../test.h"

static __thread long own;
static sem_t ready, handled;

static void on_signal(int signal, siginfo_t *info, void *context) {
    (void)context;
    CHECK(info->si_pid == getpid() && (signal != SIGRTMIN || info->si_value.sival_int == 42));
    dprintf(1, "%ld got %d, code %d\n", own, signal, info->si_code);
    sem_post(&handled);
}

THREAD(work) {
    own = id;
    sem_post(&ready);
    for (;;)
        id == 1 ? pause() : sched_yield();
}

int main(void) {
    struct sigaction action = {.sa_sigaction = on_signal, .sa_flags = SA_SIGINFO};
    sem_init(&ready, 0, 0), sem_init(&handled, 0, 0);
    int signals[] = {SIGUSR1, SIGRTMIN, SIGINT};
    for (int i = 0; i < 3; i++)
        sigaction(signals[i], &action, NULL);
    pthread_t threads[] = {spawn(work, 1), spawn(work, 2)};
    sem_wait(&ready), sem_wait(&ready);
    for (int i = 0; i < 2; i++) {
        pthread_kill(threads[i], SIGUSR1);
        pthread_sigqueue(threads[i], SIGRTMIN, (union sigval){42});
    }
    for (int i = 0; i < 4; i++)
        sem_wait(&handled);
    raise(SIGINT);
    CHECK(sem_trywait(&handled) == 0);
}
