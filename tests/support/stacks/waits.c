/* Preloaded into an example, so that it sleeps by the test's clock: it prints the seconds, and waits for a byte. */
#define _GNU_SOURCE
#include <poll.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

int nanosleep(const struct timespec *span, struct timespec *left)
{
    char woken;
    (void)left;
    dprintf(STDOUT_FILENO, "wait %ld.%09ld\n", (long)span->tv_sec, span->tv_nsec);
    if (read(STDIN_FILENO, &woken, 1) != 1)
        _exit(0);
    return 0;
}

/* A short wait on a socket runs ten times as fast, as the test's clock does at first. */
int poll(struct pollfd *wanted, nfds_t count, int timeout_ms)
{
    long wait_us = timeout_ms * (timeout_ms < 1000 ? 100L : 1000L);
    struct timespec span = {.tv_sec = wait_us / 1000000, .tv_nsec = wait_us % 1000000 * 1000};
    return ppoll(wanted, count, timeout_ms < 0 ? NULL : &span, NULL);
}
