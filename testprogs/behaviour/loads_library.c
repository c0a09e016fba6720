/* Threads load a library and call into it. */
#include "../test.h"
#include <dlfcn.h>

THREAD(work) {
    void *library = dlopen("libm.so.6", RTLD_NOW);
    double (*cosine)(double) = (double (*)(double))dlsym(library, "cos");
    printf("%ld: %f at %p\n", id, cosine(id), (void *)cosine);
    dlclose(library);
}

int main(void) { run_threads(work, 3); }
