/* Bugs that need several processes, or leave files behind. The argument chooses one. */
#include "../test.h"
#include <sys/socket.h>
#include <sys/un.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static volatile int counter, *common;
static struct sockaddr_un address = {AF_UNIX, "server.socket"};

THREAD(add) {
    int seen = counter;
    counter = seen + 1; /* mark: store */
}

static void lost_update(void) {
    BUG(run_threads(add, 2));
    FIX(join(spawn(add, 0)); join(spawn(add, 1)));
    CHECK(counter == 2); /* mark: check */
}

static void add_to_common(void) {
    int seen = *common;
    *common = seen + 1; /* mark: common */
}

THREAD(take_lock) {
    pthread_mutex_lock(&lock);
    pthread_mutex_unlock(&lock);
}

/* It says that it is ready before it listens. */
static void server(void) {
    int listener = socket(AF_UNIX, SOCK_STREAM, 0);
    CHECK(bind(listener, (void *)&address, sizeof address) == 0 && write(1, "!", 1) == 1);
    CHECK(listen(listener, 1) == 0 && accept(listener, NULL, NULL) >= 0); /* mark: listen */
    unlink(address.sun_path);
}

static void client(char *self) {
    int ready[2], connection = socket(AF_UNIX, SOCK_STREAM, 0);
    char byte;
    CHECK(pipe(ready) == 0);
    pid_t child = FORK(dup2(ready[1], 1); execl(self, self, "server", NULL));
    CHECK(read(ready[0], &byte, 1) == 1);
    CHECK(connect(connection, (void *)&address, sizeof address) == 0); /* mark: connect */
    reap(child);
}

/* It changes `older`, removes `doomed` and makes `made/result`. */
static void change_files(void) {
    char text[16] = "";
    int older = open("older", O_RDWR);
    CHECK(read(older, text, 15) == 4 && write(older, "new\n", 4) == 4);
    CHECK(unlink("doomed") == 0 && mkdir("made", 0700) == 0);
    run_threads(add, 2);
    dprintf(open("made/result", O_WRONLY | O_CREAT, 0600), "%d\n", counter);
}

int main(int argc, char **argv) {
    CHECK(argc > 1);
#define MODE(name) if (!strcmp(argv[1], name))
    MODE("threads") lost_update();
    MODE("forked") return reap(FORK(lost_update())) != 0;
    MODE("executed") return reap(FORK(execl(argv[0], argv[0], "threads", NULL))) != 0;
    MODE("system") return system(argv[2]) != 0;
    MODE("server") server();
    MODE("client") client(argv[0]);
    MODE("writes") change_files();
    MODE("leaves") change_files(), CHECK(counter == 2);
    MODE("memory") {
        common = shared_memory(sizeof *common);
        pid_t child = FORK(add_to_common());
        add_to_common();
        CHECK(reap(child) == 0 && *common == 2);
    }
    MODE("locked") {
        pthread_t other = spawn(take_lock, 0);
        reap(FORK(take_lock(NULL)));
        join(other);
    }
}
