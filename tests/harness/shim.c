/* Faults that would otherwise need root, preloaded into the proxy under test.
 *
 * FAULT_CONTROL names a small file that the test rewrites in place (see shim.rs).
 * Only files under FAULT_DIR are affected, and only two names under ".test" are resolved here. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

enum disk { HEALTHY, FULL, FAILING, STALLED, SLOW };
enum stuck { NOBODY, WORKERS, ALL_BUT_SIGNALS_AND_LOG };
enum effect { GROWS = 1, IS_STEP = 2 };

struct control {
    unsigned char disk;
    unsigned char steps_to_live; /* 0: no limit */
    unsigned char last_octet;
    unsigned char stuck;
    signed char clock_minutes;
};

static struct control inert;
static volatile struct control *control = &inert;
static const char *dir;

__attribute__((constructor)) static void attach(void) {
    const char *path = getenv("FAULT_CONTROL");
    dir = getenv("FAULT_DIR");
    if (!path || !dir) abort();
    int fd = syscall(SYS_openat, AT_FDCWD, path, O_RDWR);
    void *shared = mmap(NULL, sizeof inert, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (shared == MAP_FAILED) abort();
    close(fd);
    control = shared;
}

/* Applies the current fault to an operation on `path`. Returns 1, with errno set, if it fails. */
static int path_fails(const char *path, int effect) {
    if (!dir || strncmp(path, dir, strlen(dir)) != 0) return 0;
    if ((effect & IS_STEP) && control->steps_to_live &&
        __atomic_sub_fetch(&control->steps_to_live, 1, __ATOMIC_SEQ_CST) == 0)
        kill(getpid(), SIGKILL);
    while (control->disk == STALLED) usleep(5000);
    if (control->disk == FAILING) return errno = EIO, 1;
    if (control->disk == FULL && (effect & GROWS)) return errno = ENOSPC, 1;
    return 0;
}

static int fd_fails(int fd, int effect) {
    if (control->disk == HEALTHY && !control->steps_to_live) return 0;
    char link[32], path[4096];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    ssize_t length = readlink(link, path, sizeof path - 1);
    if (length < 0) return 0;
    path[length] = 0;
    return path_fails(path, effect);
}

#define WRAP(type, name, parameters, fails, arguments)  \
    type name parameters {                              \
        static type(*real) parameters;                  \
        if (!real) real = dlsym(RTLD_NEXT, #name);      \
        return (fails) ? -1 : real arguments;           \
    }

WRAP(ssize_t, write, (int fd, const void *b, size_t n), fd_fails(fd, GROWS), (fd, b, n))
WRAP(ssize_t, pwrite64, (int fd, const void *b, size_t n, off64_t at), fd_fails(fd, GROWS), (fd, b, n, at))
WRAP(ssize_t, read, (int fd, void *b, size_t n), fd_fails(fd, 0), (fd, b, n))
WRAP(ssize_t, pread64, (int fd, void *b, size_t n, off64_t at), fd_fails(fd, 0), (fd, b, n, at))
WRAP(int, fsync, (int fd), fd_fails(fd, IS_STEP), (fd))
WRAP(int, fdatasync, (int fd), fd_fails(fd, IS_STEP), (fd))
WRAP(int, rename, (const char *from, const char *to), path_fails(from, IS_STEP), (from, to))
WRAP(int, unlink, (const char *path), path_fails(path, IS_STEP), (path))

ssize_t writev(int fd, const struct iovec *v, int n) {
    if (fd_fails(fd, GROWS)) return -1;
    ssize_t written = syscall(SYS_writev, fd, v, n);
    struct stat file;
    if (control->disk == SLOW && written > 0 && !fstat(fd, &file) && S_ISREG(file.st_mode)) usleep(written / 5);
    return written;
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = (flags & O_CREAT) ? va_arg(rest, int) : 0;
    va_end(rest);
    if (path_fails(path, (flags & O_CREAT) ? GROWS | IS_STEP : 0)) return -1;
    return syscall(SYS_openat, AT_FDCWD, path, flags | O_LARGEFILE, mode);
}

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints, struct addrinfo **found) {
    int (*real)(const char *, const char *, const struct addrinfo *, struct addrinfo **) =
        dlsym(RTLD_NEXT, "getaddrinfo");
    char address[16];
    if (name && strcmp(name, "moving.test") == 0) {
        snprintf(address, sizeof address, "127.0.0.%d", control->last_octet);
        name = address;
    }
    if (name && strcmp(name, "two-records.test") == 0) {
        int error = real("127.0.0.2", service, hints, found);
        return error ? error : real("127.0.0.1", service, hints, &(*found)->ai_next);
    }
    return real(name, service, hints, found);
}

static int is_stuck(void) {
    char name[16] = "";
    if (control->stuck == NOBODY) return 0;
    prctl(PR_GET_NAME, name);
    if (control->stuck == WORKERS) return strcmp(name, "worker") == 0;
    return strcmp(name, "signals") != 0 && strcmp(name, "log") != 0;
}

/* Every thread reads the clock often, and some do under a lock. */
int clock_gettime(clockid_t clock, struct timespec *now) {
    static int (*real)(clockid_t, struct timespec *);
    if (!real) real = dlsym(RTLD_NEXT, "clock_gettime");
    while (is_stuck()) usleep(5000);
    int result = real(clock, now);
    if (result == 0 && clock == CLOCK_REALTIME) now->tv_sec += 60 * control->clock_minutes;
    return result;
}
