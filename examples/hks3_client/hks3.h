/* An HKS3 tunnel through a Smart Meter Gateway: SOCKSv5 with TLS, on mbedTLS 2.28 and POSIX sockets.
 * REQ ids are those of the detail specifications to BSI TR-03109-1 v2.0, chapters 11 and 13. */
#ifndef HKS3_H
#define HKS3_H

#include <stddef.h>
#include <stdint.h>

#include <mbedtls/ssl.h>

/* Functions return these, or mbedTLS's own negative codes. */
enum {
    HKS3_BAD_NAME = -0x10001,   /* The server name is not 1 to 63 of a-z, 0-9, '.' and '-'. */
    HKS3_BAD_METHOD = -0x10002, /* The gateway did not pick the SOCKS method 06. */
    HKS3_BAD_FRAME = -0x10003,  /* A frame's version or state is wrong. */
    HKS3_BAD_ANSWER = -0x10004, /* The gateway picked an option that was not offered, or its reply is no SOCKSv5. */
    HKS3_REFUSED = -0x10005,    /* The gateway refused CONNECT; `reply` says why. */
};

typedef struct {
    mbedtls_ssl_context tls;
    int fd;
    int timeout_ms;    /* For each wait for the gateway; -1 is none. */
    uint8_t state;     /* Of the frames that we send, unless they hold an alert. */
    size_t frame_left; /* Bytes of the incoming frame that TLS has not yet taken. */
    int must_close;    /* TLS stands, and no fatal alert has gone either way. */
    int peer_is_done;  /* The gateway has sent its last frame. */
    uint8_t reply;     /* The gateway's REP: 02 no such profile, 04 the aEMP is silent, 05 it refused. */
} hks3_tunnel;

/* Sets an initialised `config` to the rules of TR-03116-3, to accept only the certificates in `gateway`:
 * one, or two while the gateway changes its own. The caller adds its random generator and its own certificate.
 * `gateway` must outlive `config`. */
int hks3_configure(mbedtls_ssl_config *config, mbedtls_x509_crt *gateway);

int hks3_is_server_name(const char *name);

/* Opens a tunnel on the connected socket `fd`, to the aEMP that the gateway's proxy profile calls `server_name`.
 * Returns 0 once the aEMP is reached. Call hks3_close afterwards, whatever it returns. */
int hks3_open(hks3_tunnel *tunnel, const mbedtls_ssl_config *config, int fd, const char *server_name);

/* Returns how many bytes came, at least one, or 0 if the gateway has closed the tunnel. A read is not a message.
 * `size` must not be 0. */
int hks3_read(hks3_tunnel *tunnel, unsigned char *data, size_t size);

/* Returns 0 once all of `data` is sent. */
int hks3_write(hks3_tunnel *tunnel, const unsigned char *data, size_t size);

/* Runs the closing handshake, from either side, and closes the socket. */
void hks3_close(hks3_tunnel *tunnel);

#endif
