/* Each program here has flaky tests that more than the order of threads decides. Its argument names one, and -DFIXED
 * corrects them all. */
#pragma once
#include "../test.h"

#define TEST(name)                                                                                 \
    if (count > 1 && strcmp(words[1], #name) == 0)                                                 \
    return name(), 0
#define LOAD(place) __atomic_load_n(&(place), __ATOMIC_ACQUIRE)
#define STORE(place, value) __atomic_store_n(&(place), value, __ATOMIC_RELEASE)
#define FENCE() __atomic_thread_fence(__ATOMIC_SEQ_CST)
