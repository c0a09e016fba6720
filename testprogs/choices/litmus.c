/* Runs the threads that its arguments spell, and adds what they have loaded to the file `outcomes`. `X` and `Y` store 1,
 * `x` and `y` load, `f` is a fence, and `l` a locked instruction on a word of the thread's own. */
#include "choices.h"

static int x, y, own[4], seen[4][4];
static char **programs;

THREAD(follow) {
    int loaded[4] = {0}, loads = 0;
    for (const char *step = programs[id]; *step; step++)
        if (*step == 'X')
            STORE(x, 1);
        else if (*step == 'Y')
            STORE(y, 1);
        else if (*step == 'x')
            loaded[loads++] = '0' + LOAD(x);
        else if (*step == 'y')
            loaded[loads++] = '0' + LOAD(y);
        else if (*step == 'f')
            __asm__ volatile("mfence" ::: "memory");
        else
            __sync_fetch_and_add(&own[id], 1);
    memcpy(seen[id], loaded, sizeof loaded);
}

int main(int count, char **words) {
    programs = words + 1;
    run_threads(follow, count - 1);
    FILE *outcomes = fopen("outcomes", "a");
    for (int id = 0; id < count - 1; id++)
        for (int *value = seen[id]; *value; value++)
            fputc(*value, outcomes);
    fputc('\n', outcomes);
    return fclose(outcomes);
}
