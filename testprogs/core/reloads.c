/* The loader gives a closed library's number to the next. Built with -DOWN=name, this is such a library. */
#ifdef OWN
__thread int OWN = VALUE;
int touch(void) { return OWN; }
#else
#include <dlfcn.h>

static void *load(const char *path) {
    void *library = dlopen(path, RTLD_NOW);
    ((int (*)(void))dlsym(library, "touch"))();
    return library;
}

void ready(void) {}

int main(void) {
    void *first = load("./first.so");
    load("./second.so");
    dlclose(first);
    load("./third.so");
    ready();
}
#endif
