/* An object is published before it is initialised. preemptions: 1 */
#include "../test.h"

static struct job {
    const char *volatile title;
} *volatile posted;

THREAD(post_or_take) {
    if (id == 0) {
        struct job *job = calloc(1, sizeof *job);
        BUG(posted = job); /* racing */
        job->title = "build"; /* racing */
        FIX(posted = job);
    } else if (posted) { /* racing */
        printf("%c\n", posted->title[0]); /* racing */
    }
}

int main(void) { run_threads(post_or_take, 2); }
