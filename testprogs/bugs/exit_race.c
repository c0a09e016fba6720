/* An exit handler tears down what a worker still uses. preemptions: 1 */
#include "../test.h"

static int storage, *volatile log_count = &storage;

static void close_log(void) { log_count = NULL; } /* racing */

THREAD(log_in_background) { ++*log_count; } /* racing */

int main(void) {
    atexit(close_log);
    pthread_t logger = spawn(log_in_background, 0);
    BUG(pthread_detach(logger));
    FIX(join(logger));
}
