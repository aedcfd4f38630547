/* What the three C servers share: a listener on loopback, and a thread for each connection.
 * A gateway that has lost power dials again while its old connection still seems open, so one at a time will not do. */
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* Runs one tunnel on a connected socket. Each server defines it. */
static void serve(int fd);

static void require(int holds, const char *what)
{
    if (!holds) {
        fprintf(stderr, "failed: %s\n", what);
        exit(1);
    }
}

/* Bounds each read; 0 takes the bound away. */
static void set_read_timeout(int fd, int timeout_s)
{
    struct timeval timeout = {.tv_sec = timeout_s};
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout);
}

static void *run_connection(void *argument)
{
    int fd = (int)(intptr_t)argument, on = 1;
    char unread[4096];
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    set_read_timeout(fd, 30);
    serve(fd);
    /* Closing with unread data resets the connection, and the peer may then lose our alert. */
    for (int reads = 0; reads < 16 && recv(fd, unread, sizeof unread, MSG_DONTWAIT) > 0; reads++) {
    }
    close(fd);
    return NULL;
}

static void serve_forever(const char *port)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons((uint16_t)atoi(port))};
    int listener = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    signal(SIGPIPE, SIG_IGN);
    setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    require(address.sin_port && !bind(listener, (struct sockaddr *)&address, sizeof address), "taking the port");
    require(!listen(listener, 64), "listening");
    for (;;) {
        pthread_t thread;
        int fd = accept(listener, NULL, NULL);
        if (fd < 0)
            continue;
        if (pthread_create(&thread, NULL, run_connection, (void *)(intptr_t)fd))
            close(fd);
        else
            pthread_detach(thread);
    }
}
