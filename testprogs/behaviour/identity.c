/* Ids, thread names, processors, limits and usage. */
#include "../test.h"
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/sysinfo.h>

static sem_t named;

THREAD(work) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    CHECK(pthread_setaffinity_np(pthread_self(), sizeof one, &one) == 0);
    CHECK(gettid() != getpid() && tgkill(getpid(), gettid(), 0) == 0);
    sem_wait(&named);
    printf("%d on %d\n", gettid(), sched_getcpu());
}

int main(void) {
    char name[16], line[200];
    struct rusage usage;
    struct rlimit limit;
    struct sysinfo system;
    struct winsize window;
    sem_init(&named, 0, 0);
    pthread_t thread = spawn(work, 0);
    CHECK(pthread_setname_np(thread, "worker") == 0 && pthread_getname_np(thread, name, sizeof name) == 0 && !strcmp(name, "worker"));
    sem_post(&named);
    join(thread);
    getrusage(RUSAGE_SELF, &usage), getrlimit(RLIMIT_NOFILE, &limit), sysinfo(&system);
    printf("%d %d %d %ld %ld %ld %ld\n", getpid(), getppid(), get_nprocs(), usage.ru_minflt, usage.ru_utime.tv_usec, limit.rlim_cur, system.freeram);
    printf("%d %d %s", isatty(1), ioctl(1, TIOCGWINSZ, &window), fgets(line, sizeof line, fopen("/proc/self/stat", "r")));
}
