/* Makes up calls on older and new files from the seed in its argument, in a folder that tests/suite/files.rs has
 * furnished. With a second argument, it compares what it would print with that file instead. */
#include "../test.h"
#include <dirent.h>
#include <linux/openat2.h>
#include <sys/file.h>

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define PICK(...) ((long[]){__VA_ARGS__}[below(COUNT(((long[]){__VA_ARGS__})))])
#define SHOW(call) show(#call, (long)(call))

static const char *names[] = {
    "a", "b", "a/b", "a/", "a/.", "b/../a", "file", "twin", "big", "file/", "file/x", "locked", "link", "link/a", "link/",
    "dangling", "old", "old/a", "old/new", "old/.", "old/deep", "old/deep/b", "old/deep/..", "empty", "empty/x", "group/new",
    "closed/kept", "closed/new", "deep", ".", "",
};
static uint64_t dice;
static int files[4] = {-1, -1, -1, -1}, top;
static char home[4096], *mapped;

static unsigned below(unsigned bound) {
    dice = dice * 6364136223846793005u + 1442695040888963407u;
    return (dice >> 33) % bound;
}

static long show(const char *call, long result) {
    printf("%.24s: %ld %s\n", call, result, result < 0 ? strerror(errno) : "");
    return result;
}

/* A name, as it is or by some way round. */
static const char *some_path(char *path) {
    const char *name = names[below(COUNT(names))];
    int way = below(12), slot = below(4);
    printf("%d:%d:%s ", way, slot, name);
    if (way == 0)
        sprintf(path, "/proc/self/cwd/%s", *name ? name : "a");
    else if (way == 1)
        sprintf(path, "/dev/fd/%d/%s", files[slot], *name ? name : "a");
    else if (way == 2)
        sprintf(path, "/proc/thread-self/fd/%d", files[slot]);
    else if (way == 3)
        sprintf(path, "%s/%s", home, *name ? name : "a");
    else
        strcpy(path, name);
    return path;
}

static void describe(long result, struct stat *about) {
    struct stat here;
    CHECK(fstat(top, &here) == 0);
    if (SHOW(result) == 0 && about->st_dev == here.st_dev)
        printf("mode %o, %ld links, %ld bytes, owner %d:%d, %s\n", about->st_mode, (long)about->st_nlink,
               S_ISREG(about->st_mode) ? about->st_size : 0, about->st_uid, about->st_gid,
               about->st_mtime < 1100000000 ? "old" : "changed");
}

static void keep(int slot, long file) {
    if (SHOW(file < 0 ? -1 : 0) == 0)
        close(files[slot]), files[slot] = file;
}

static void list(const char *path) {
    struct dirent **entries;
    for (long index = 0, count = SHOW(scandir(path, &entries, NULL, alphasort)); index < count; index++)
        printf("%s/%d ", entries[index]->d_name, entries[index]->d_type);
}

static void operate(void) {
    char one[5000], two[5000], text[5000] = "";
    const char *path = some_path(one);
    int slot = below(4), file = files[slot], folder = below(4) ? AT_FDCWD : file;
    int flags = PICK(O_RDONLY, O_RDONLY, O_WRONLY, O_RDWR) | PICK(0, 0, O_CREAT, O_CREAT | O_EXCL, O_APPEND, O_NOFOLLOW, O_PATH);
    struct open_how how = {.flags = PICK(O_RDONLY, O_RDWR), .resolve = PICK(RESOLVE_BENEATH, RESOLVE_IN_ROOT, RESOLVE_NO_SYMLINKS, RESOLVE_NO_MAGICLINKS)};
    struct timespec times[2] = {{1000000000, 0}, {1000000000, 0}};
    struct stat about, other;
    switch (below(28)) {
    case 0 ... 2: keep(slot, openat(folder, path, flags, 0640)); break;
    case 3: keep(slot, open(path, O_WRONLY | O_CREAT | O_TRUNC, 0600)); break;
    case 4: keep(slot, below(2) ? syscall(SYS_openat2, folder, path, &how, sizeof how) : open(path, O_TMPFILE | O_RDWR, 0600)); break;
    case 5: SHOW(pwrite(file, "written", 1 + below(7), 0)); break;
    case 6: SHOW(read(file, text, 3)), printf("%s %.4s\n", text, mapped ?: ""); break;
    case 7 ... 8: describe(fstatat(folder, path, &about, PICK(0, AT_SYMLINK_NOFOLLOW)), &about); break;
    case 9: describe(fstat(file, &about), &about); break;
    case 10: SHOW(fstat(file, &about) ?: stat(path, &other) ?: about.st_dev == other.st_dev && about.st_ino == other.st_ino); break;
    case 11: SHOW(mkdirat(folder, path, 0750)); break;
    case 12 ... 13: SHOW(unlinkat(folder, path, PICK(0, AT_REMOVEDIR))); break;
    case 14 ... 16: SHOW(renameat2(folder, path, AT_FDCWD, some_path(two), PICK(0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE))); break;
    case 17: SHOW(linkat(folder, path, AT_FDCWD, some_path(two), PICK(0, AT_SYMLINK_FOLLOW))); break;
    case 18: SHOW(symlink((char *)PICK((long)"a", (long)"old/deep", (long)"file/"), path)); break;
    case 19: SHOW(fchmodat(folder, path, PICK(0700, 0755, 0500), PICK(0, AT_SYMLINK_NOFOLLOW))); break;
    case 20: SHOW(below(2) ? fchmod(file, PICK(0700, 0555)) : futimens(file, times)); break;
    case 21: SHOW(below(2) ? truncate(path, 1 + below(9)) : utimensat(folder, path, times, 0)); break;
    case 22: SHOW(below(3) ? fchdir(below(2) ? top : file) : chdir(path)), puts(getcwd(text, sizeof text) ? text + strlen(home) : "gone"); break;
    case 23: list(path); break;
    case 24: SHOW(flock(file, PICK(LOCK_SH, LOCK_EX, LOCK_UN) | LOCK_NB)); break;
    case 25: SHOW(access(path, PICK(F_OK, W_OK, X_OK))); break;
    case 26: keep(below(4), dup(file)); break;
    default:
        /* A mapping of a file that has been cut to nothing could not be read, so it is used only once. */
        if (fstat(file, &about) == 0 && about.st_size > 0 && (mapped = mmap(NULL, 1, PROT_READ, MAP_SHARED, file, 0)) != MAP_FAILED) {
            int writer = open(path, O_WRONLY);
            SHOW(pwrite(writer, "m", 1, 0)), close(writer), printf("%c\n", *mapped), munmap(mapped, 1);
        }
        mapped = NULL;
    }
}

int main(int argc, char **argv) {
    static char printed[1 << 16], expected[1 << 16];
    CHECK(argc >= 2 && getcwd(home, sizeof home) && (top = open(".", O_RDONLY)) >= 0);
    if (argc > 2) {
        int native = open(argv[2], O_RDONLY);
        CHECK(read(native, expected, sizeof expected) > 0 && close(native) == 0);
        stdout = fmemopen(printed, sizeof printed, "w");
    }
    dice = atol(argv[1]) * 0x9e3779b97f4a7c15u;
    for (int step = 0; step < 120; step++)
        operate();
    CHECK(fflush(stdout) == 0);
    size_t same = 0;
    while (printed[same] && printed[same] == expected[same])
        same++;
    size_t from = same;
    while (from > 0 && printed[from - 1] != '\n')
        from--;
    CHECK(printed[same] == expected[same] || !fprintf(stderr, "at byte %zu: %s\nnatively: %s\n", from, strtok(printed + from, "\n"), strtok(expected + from, "\n")));
}
