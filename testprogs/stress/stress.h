/* Each program here is a stress test as projects ship them. With the argument `careless` it has its bug, and a number
 * multiplies its rounds. */
#pragma once
#include "../test.h"

static int careless;
static long scale = 1;

static inline void read_arguments(char **words) {
    while (*++words)
        if (strcmp(*words, "careless") == 0)
            careless = 1;
        else
            scale = atol(*words);
}
