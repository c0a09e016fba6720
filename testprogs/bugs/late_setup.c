/* A thread is started before its data is ready, and sleeps to be safe. preemptions: 1 */
#include "../test.h"

static const char *volatile settings;

THREAD(serve) {
    sleep(5);
    printf("%c\n", settings[0]); /* racing */
}

int main(void) {
    FIX(settings = "defaults");
    pthread_t server = spawn(serve, 0);
    settings = "fast"; /* racing */
    join(server);
}
