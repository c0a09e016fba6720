/* A worker reports that it is done, and then still reads its request. preemptions: 1 */
#include "../test.h"

static struct request {
    const char *volatile path;
    sem_t done;
} *request;

THREAD(answer) {
    BUG(sem_post(&request->done));
    CHECK(request->path && !strcmp(request->path, "/index")); /* racing */
    FIX(sem_post(&request->done));
}

int main(void) {
    request = malloc(sizeof *request);
    request->path = "/index";
    sem_init(&request->done, 0, 0);
    pthread_t worker = spawn(answer, 0);
    sem_wait(&request->done);
    free(request); /* racing */
    join(worker);
}
