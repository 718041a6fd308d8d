/* Loaded with LD_PRELOAD, this logs every change and sync under the folder $RECORDED_FOLDER to the
 * file $RECORDING. recording.py reads the log, and notices a change that went unrecorded. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))
#define ALIAS(name, other) __asm__(".globl " #other "\n.set " #other ", " #name)

/* Held across a call and its record, so that the log has the order of the calls. */
static pthread_mutex_t order = PTHREAD_MUTEX_INITIALIZER;
static const char *folder;
static int log_file = -1;

__attribute__((constructor)) static void start(void) {
    folder = getenv("RECORDED_FOLDER");
    log_file = REAL(open)(getenv("RECORDING"), O_WRONLY | O_APPEND | O_CREAT, 0644);
    if (!folder || log_file < 0) abort();
}

/* Fills `path`, and says whether it is in the folder. With no name, it is the path of `at`. */
static int watched(char *path, int at, const char *name) {
    int saved = errno;
    ssize_t length = 0;
    if (!name || name[0] != '/') {
        char link[32] = "/proc/self/cwd";
        if (at != AT_FDCWD) sprintf(link, "/proc/self/fd/%d", at);
        if ((length = readlink(link, path, PATH_MAX - 1)) < 0) length = 0;
    }
    snprintf(path + length, PATH_MAX - length, name && length ? "/%s" : "%s", name ? name : "");
    errno = saved;
    return folder && !strncmp(path, folder, strlen(folder));
}

static void record(char kind, const char *path, int64_t offset, const void *data, size_t size) {
    int64_t head[] = {kind, offset, strlen(path), size};
    struct iovec parts[] = {{head, sizeof head}, {(void *)path, head[2]}, {(void *)data, size}};
    if (REAL(writev)(log_file, parts, 3) != (ssize_t)(sizeof head + head[2] + size)) abort();
}

/* The body of a wrapper: makes `call`, and then `note` if it succeeded on a watched path. */
#define RECORDED(at, name, call, note)         \
    char path[PATH_MAX];                       \
    if (!watched(path, at, name)) return call; \
    pthread_mutex_lock(&order);                \
    watched(path, at, name);                   \
    __auto_type result = call;                 \
    int saved = errno;                         \
    if (result >= 0) note;                     \
    pthread_mutex_unlock(&order);              \
    errno = saved;                             \
    return result

static void wrote(int file, const char *path, off_t offset, const void *data, size_t size) {
    record('w', path, offset, data, size);
    if (fcntl(file, F_GETFL) & O_DSYNC) record('d', path, 0, NULL, 0);
}

static void wrote_parts(int file, const char *path, const struct iovec *part, size_t size) {
    for (off_t end = lseek(file, 0, SEEK_CUR); size; part++) {
        size_t length = part->iov_len < size ? part->iov_len : size;
        wrote(file, path, end - size, part->iov_base, length);
        size -= length;
    }
}

static void opened(const char *path, int flags) {
    if (flags & O_CREAT) record('c', path, 0, NULL, 0);
    if (flags & O_TRUNC) record('t', path, 0, NULL, 0);
}

int open(const char *name, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    mode_t mode = flags & (O_CREAT | O_TMPFILE) ? va_arg(rest, mode_t) : 0;
    va_end(rest);
    RECORDED(AT_FDCWD, name, REAL(open)(name, flags, mode), opened(path, flags));
}

ssize_t write(int file, const void *data, size_t size) {
    RECORDED(file, NULL, REAL(write)(file, data, size),
             wrote(file, path, lseek(file, 0, SEEK_CUR) - result, data, result));
}

ssize_t pwrite(int file, const void *data, size_t size, off_t offset) {
    RECORDED(file, NULL, REAL(pwrite)(file, data, size, offset),
             wrote(file, path, offset, data, result));
}

ssize_t writev(int file, const struct iovec *parts, int count) {
    RECORDED(file, NULL, REAL(writev)(file, parts, count), wrote_parts(file, path, parts, result));
}

int ftruncate(int file, off_t size) {
    RECORDED(file, NULL, REAL(ftruncate)(file, size), record('t', path, size, NULL, 0));
}

int truncate(const char *name, off_t size) {
    RECORDED(AT_FDCWD, name, REAL(truncate)(name, size), record('t', path, size, NULL, 0));
}

int fsync(int file) {
    RECORDED(file, NULL, REAL(fsync)(file), record('s', path, 0, NULL, 0));
}

int fdatasync(int file) {
    RECORDED(file, NULL, REAL(fdatasync)(file), record('s', path, 0, NULL, 0));
}

int mkdir(const char *name, mode_t mode) {
    RECORDED(AT_FDCWD, name, REAL(mkdir)(name, mode), record('m', path, 0, NULL, 0));
}

int rename(const char *name, const char *target) {
    RECORDED(AT_FDCWD, name, REAL(rename)(name, target),
             record('r', path, 0, target, strlen(target)));
}

int unlinkat(int at, const char *name, int flags) {
    RECORDED(at, name, REAL(unlinkat)(at, name, flags), record('u', path, 0, NULL, 0));
}

int unlink(const char *name) { return unlinkat(AT_FDCWD, name, 0); }

int rmdir(const char *name) { return unlinkat(AT_FDCWD, name, AT_REMOVEDIR); }

/* Kills the process at a moment when no thread is between a call and its record. */
void kill_between_calls(void) {
    pthread_mutex_lock(&order);
    raise(SIGKILL);
}

/* On 64-bit machines these are the same functions. */
ALIAS(open, open64);
ALIAS(pwrite, pwrite64);
ALIAS(ftruncate, ftruncate64);
ALIAS(truncate, truncate64);
