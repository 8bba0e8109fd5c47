/* A stand-in for libcuda.so.1, whose cards are this CPU. See stand_in_gpu.py.

   It is as unkind as a driver may be. Launches and fills wait in their stream until something
   waits for that stream, new memory holds rubbish, and threads run in a scrambled order. It refuses
   a call with no context, a buffer of another card and a copy past a buffer's end. */

#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { OK = 0, INVALID_VALUE = 1, OUT_OF_MEMORY = 2, NO_CONTEXT = 201, INVALID_PTX = 218,
       ILLEGAL_ADDRESS = 700, NOT_SUPPORTED = 801 };
enum { CARDS = 4, BUFFERS = 5, NUMBERS = 2, MOST_WAITING = 16, MOST_BLOCKS = 256, GUARD = 64,
       RUBBISH = 77 };

typedef int64_t Word;
typedef void (*Kernel)(int32_t block, int32_t thread, Word, Word, Word, Word, Word, Word, Word);
typedef struct { Kernel kernel; Word blocks, threads, words[BUFFERS + NUMBERS]; } Task;
typedef struct { Word card, count; Task waiting[MOST_WAITING]; } Stream;
typedef struct { Stream *stream; } Event;
typedef struct { char *start; Word size, card; } Block;

/* What Python sets and reads. A card says that `free` bytes are, and runs out after `room`. */
struct {
    Word free, room, processors, launch_error, stops_the_world;
    Word used, streams, copies_beside_a_launch, nanoseconds, wall_nanoseconds, launches[CARDS];
    Kernel (*compile)(const char *ptx);
} machine;

static Block blocks[MOST_BLOCKS];
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER, world = PTHREAD_MUTEX_INITIALIZER;
static __thread Word context; /* The card's number plus one. */
static __thread int launch_is_waiting;
static volatile sig_atomic_t stopped;

#define ADD(field, n) __atomic_fetch_add(&machine.field, n, __ATOMIC_RELAXED)
#define NEEDS(condition, error) if (!(condition)) return error

static Word now(clockid_t clock) {
    struct timespec t;
    clock_gettime(clock, &t);
    return t.tv_sec * 1000000000 + t.tv_nsec;
}

static void stand_still(int signal) {
    while (stopped) nanosleep(&(struct timespec){0, 5000000}, NULL);
}

/* With every other thread held, a launch takes no time as far as the process can tell. */
static void stop_the_world(void) {
    int threads[1024], count = 0;
    DIR *folder = opendir("/proc/self/task");
    for (struct dirent *entry; count < 1024 && (entry = readdir(folder));) {
        char path[300], state = 0;
        snprintf(path, sizeof path, "/proc/self/task/%s/stat", entry->d_name);
        FILE *file = fopen(path, "r");
        if (file && fscanf(file, "%*d (%*[^)]) %c", &state) == 1 && state == 'R')
            threads[count++] = atoi(entry->d_name);
        if (file) fclose(file);
    }
    closedir(folder);
    sigaction(SIGRTMIN, &(struct sigaction){.sa_handler = stand_still, .sa_flags = SA_RESTART}, 0);
    stopped = 1;
    while (count--)
        if (threads[count] != syscall(SYS_gettid))
            syscall(SYS_tgkill, getpid(), threads[count], SIGRTMIN);
}

static void run(Task *task) {
    Word *w = task->words, all = task->blocks * task->threads;
    if (!task->kernel) {
        memset((void *)w[0], w[1], w[2]);
        return;
    }
    if (machine.stops_the_world) pthread_mutex_lock(&world), stop_the_world();
    for (Word i = 0; i < all; i++) {
        Word t = (i * 1000003 + w[BUFFERS]) % all; /* A prime, so each thread has one turn. */
        task->kernel(t / task->threads, t % task->threads, w[0], w[1], w[2], w[3], w[4], w[5], w[6]);
    }
    if (machine.stops_the_world) stopped = 0, pthread_mutex_unlock(&world);
    launch_is_waiting = 0;
}

int cuStreamSynchronize(Stream *stream) {
    Word began = now(CLOCK_THREAD_CPUTIME_ID), wall = now(CLOCK_MONOTONIC);
    for (Word i = 0; i < stream->count; i++) run(&stream->waiting[i]);
    stream->count = 0;
    ADD(nanoseconds, now(CLOCK_THREAD_CPUTIME_ID) - began);
    ADD(wall_nanoseconds, now(CLOCK_MONOTONIC) - wall);
    return OK;
}

static int enqueue(Stream *stream, Task task) {
    NEEDS(context && stream->card == context - 1, NO_CONTEXT);
    if (stream->count == MOST_WAITING) cuStreamSynchronize(stream);
    stream->waiting[stream->count++] = task;
    return OK;
}

/* The card's block in which so many bytes begin at this address; or any block, for no bytes. */
static Block *find(const void *address, Word size) {
    const char *at = address;
    Block *found = NULL;
    pthread_mutex_lock(&lock);
    for (Block *b = blocks; b < blocks + MOST_BLOCKS; b++)
        if (b->start && b->start <= at && at < b->start + b->size) found = b;
    pthread_mutex_unlock(&lock);
    if (!found || !size) return found;
    return at + size <= found->start + found->size && found->card == context - 1 ? found : NULL;
}

int cuMemAllocFromPoolAsync(char **out, size_t size, void *pool, Stream *stream) {
    NEEDS(context && stream->card == context - 1, NO_CONTEXT);
    NEEDS(machine.used + (Word)size <= machine.room, OUT_OF_MEMORY);
    Word began = now(CLOCK_THREAD_CPUTIME_ID);
    *out = (char *)memset(malloc(size + 2 * GUARD), RUBBISH, size + 2 * GUARD) + GUARD;
    pthread_mutex_lock(&lock);
    Block *b = blocks;
    while (b->start) b++;
    *b = (Block){*out, size, context - 1};
    pthread_mutex_unlock(&lock);
    ADD(used, size), ADD(nanoseconds, now(CLOCK_THREAD_CPUTIME_ID) - began);
    return OK;
}

int cuMemFreeAsync(char *start, Stream *stream) {
    Block *b = find(start, 1);
    NEEDS(b && b->start == start, INVALID_VALUE);
    cuStreamSynchronize(stream);
    for (int i = 0; i < GUARD; i++)
        if (start[-1 - i] != RUBBISH || start[b->size + i] != RUBBISH)
            fputs("A kernel wrote past the end of a buffer.\n", stderr), abort();
    ADD(used, -b->size);
    b->start = NULL;
    free(start - GUARD);
    return OK;
}

int cuMemsetD8Async(char *start, unsigned char byte, size_t size, Stream *stream) {
    NEEDS(find(start, size), INVALID_VALUE);
    return enqueue(stream, (Task){.words = {(Word)start, byte, size}});
}

int cuMemcpyAsync(void *to, const void *from, size_t size, Stream *stream) {
    NEEDS(context && stream->card == context - 1, NO_CONTEXT);
    NEEDS(find(to, size) || find(from, size), INVALID_VALUE);
    cuStreamSynchronize(stream);
    ADD(copies_beside_a_launch, launch_is_waiting);
    memcpy(to, from, size);
    return OK;
}

typedef struct { unsigned grid[3], block[3], shared; Stream *stream; } Config;

int cuLaunchKernelEx(Config *config, Kernel kernel, Word **arguments, void *extra) {
    NEEDS(!machine.launch_error, machine.launch_error);
    Task task = {kernel, config->grid[0], config->block[0]};
    for (int i = 0; i < BUFFERS + NUMBERS; i++) task.words[i] = *arguments[i];
    for (int i = 0; i < BUFFERS; i++) NEEDS(find((void *)task.words[i], 1), ILLEGAL_ADDRESS);
    ADD(launches[context - 1], 1);
    launch_is_waiting = 1;
    return enqueue(config->stream, task);
}

int cuLibraryLoadData(Kernel *library, const char *ptx) {
    NEEDS(*library = machine.compile(ptx), INVALID_PTX);
    return OK;
}

int cuLibraryGetKernel(Kernel *kernel, Kernel library, const char *name) {
    *kernel = library;
    return strcmp(name, "run") ? INVALID_VALUE : OK;
}

int cuStreamCreateWithPriority(Stream **stream) {
    NEEDS(context, NO_CONTEXT);
    (*stream = calloc(1, sizeof **stream))->card = context - 1;
    ADD(streams, 1);
    return OK;
}

int cuStreamDestroy(Stream *stream) { return ADD(streams, -1), free(stream), OK; }
int cuStreamGetCtx(Stream *stream, Word *out) { return *out = stream->card + 1, OK; }
int cuStreamIsCapturing(Stream *stream, int *status) { return *status = 0, OK; }
int cuEventCreate(Event **event) { return *event = calloc(1, sizeof **event), OK; }
int cuEventRecord(Event *event, Stream *stream) { return event->stream = stream, OK; }
int cuEventSynchronize(Event *event) { return cuStreamSynchronize(event->stream); }
int cuEventDestroy(Event *event) { return free(event), OK; }

int cuMemGetInfo(size_t *left, size_t *all) {
    NEEDS(context, NO_CONTEXT);
    return *left = *all = machine.free, OK;
}

int cuDeviceGetAttribute(int *value, int attribute, int card) {
    enum { MULTIPROCESSOR_COUNT = 16 };
    return *value = attribute == MULTIPROCESSOR_COUNT ? machine.processors : 1, OK;
}

int cuOccupancyMaxActiveBlocksPerMultiprocessor(int *count) {
    NEEDS(context, NO_CONTEXT);
    return *count = 1, OK;
}

int cuInit(void) { return OK; }
int cuLibraryUnload(void) { return OK; }
int cuDriverGetVersion(int *version) { return *version = 13000, OK; }
int cuDeviceGetCount(int *count) { return *count = CARDS, OK; }
int cuDeviceGet(int *card, int number) { return *card = number, OK; }
int cuDevicePrimaryCtxRetain(Word *out, int card) { return *out = card + 1, OK; }
int cuDevicePrimaryCtxRelease(void) { return OK; }
int cuCtxSetCurrent(Word chosen) { return context = chosen, OK; }
int cuCtxGetCurrent(Word *out) { return *out = context, OK; }
int cuCtxGetDevice(int *card) { return *card = context - 1, context ? OK : NO_CONTEXT; }
int cuCtxGetStreamPriorityRange(int *least, int *most) { return *least = *most = 0, OK; }
int cuDeviceGetMemPool(Word *pool, int card) { return *pool = card + 1, OK; }
int cuMemPoolGetAttribute(Word pool, int attribute, Word *value) { return *value = 0, OK; }
int cuMemPoolSetAttribute(void) { return OK; }
int cuThreadExchangeStreamCaptureMode(void) { return OK; }

int cuGetErrorName(int error, const char **name) {
    *name = error == OUT_OF_MEMORY ? "CUDA_ERROR_OUT_OF_MEMORY" : "CUDA_ERROR";
    return OK;
}

int cuGetErrorString(int error, const char **text) { return cuGetErrorName(error, text); }

static int unsupported(void) { return NOT_SUPPORTED; }

int cuGetProcAddress_v2(const char *name, void **function, int version, Word flags, int *found) {
    void *own = dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD);
    *function = dlsym(own, name) ?: unsupported;
    if (found) *found = 0;
    return OK;
}
