/* A CLS that keeps an HKS3 tunnel open, and echoes what the aEMP sends. Put your protocol in place of `echo`.
 *
 *   $ cc -Wall -Wextra -Werror -o hks3-client main.c hks3.c -lmbedtls -lmbedx509 -lmbedcrypto
 *   $ ./hks3-client 127.0.0.1 1080 aemp.lab pki/cls/han.crt pki/cls/han.key pki/gateway/han.crt
 */
#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <time.h>

#include <mbedtls/ctr_drbg.h>
#include <mbedtls/entropy.h>
#include <mbedtls/error.h>
#include <mbedtls/net_sockets.h>

#include "hks3.h"

enum { SHORTEST_RETRY_MS = 5000, LONGEST_RETRY_MS = 60000 };

static int echo(hks3_tunnel *tunnel)
{
    unsigned char data[4096];
    int count, result = 0;
    while (result == 0 && (count = hks3_read(tunnel, data, sizeof data)) != 0)
        result = count < 0 ? count : hks3_write(tunnel, data, (size_t)count);
    return result;
}

static const char *describe(int result)
{
    static char text[160];
    switch (result) {
    case 0: return "the gateway closed the tunnel";
    case HKS3_BAD_NAME: return "a server name has 1 to 63 of a-z, 0-9, '.' and '-'";
    case HKS3_BAD_METHOD: return "the gateway did not pick the SOCKS method 06";
    case HKS3_BAD_FRAME: return "a frame has a wrong version or state";
    case HKS3_BAD_ANSWER: return "the gateway's options or reply are ill-formed";
    case HKS3_REFUSED: return "the gateway refused CONNECT";
    default: mbedtls_strerror(result, text, sizeof text); return text;
    }
}

static void require(int result, const char *what)
{
    if (result != 0) {
        fprintf(stderr, "%s: %s\n", what, describe(result));
        exit(2);
    }
}

/* A gateway that loses power says no goodbye. TCP's keep-alive notices that after about two minutes. */
static void tune(int fd)
{
    int on = 1, idle_s = 60, interval_s = 15, probes = 4;
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &on, sizeof on);
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &idle_s, sizeof idle_s);
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPINTVL, &interval_s, sizeof interval_s);
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPCNT, &probes, sizeof probes);
}

static void run_tunnel(const mbedtls_ssl_config *config, const char *host, const char *port, const char *server_name)
{
    mbedtls_net_context connection;
    hks3_tunnel tunnel;
    int result = mbedtls_net_connect(&connection, host, port, MBEDTLS_NET_PROTO_TCP);
    if (result == 0) {
        tune(connection.fd);
        if ((result = hks3_open(&tunnel, config, connection.fd, server_name)) == 0) {
            fprintf(stderr, "tunnel open\n");
            result = echo(&tunnel);
        }
        hks3_close(&tunnel); /* At once, also after a refusal: REQ.TA.SOCKSTLS.ConnectRequest.70 */
    }
    if (result == HKS3_REFUSED)
        fprintf(stderr, "no tunnel: %s with REP %02x\n", describe(result), tunnel.reply);
    else
        fprintf(stderr, "no tunnel: %s\n", describe(result));
}

/* Drawn anew each time, so that devices do not come back together: REQ.TA.SOCKSTLS.ConnectRequest.80 */
static void wait_before_retry(mbedtls_ctr_drbg_context *random)
{
    uint32_t drawn;
    require(mbedtls_ctr_drbg_random(random, (unsigned char *)&drawn, sizeof drawn), "drawing a wait");
    uint32_t wait_ms = SHORTEST_RETRY_MS + drawn % (LONGEST_RETRY_MS - SHORTEST_RETRY_MS);
    struct timespec left = {.tv_sec = wait_ms / 1000, .tv_nsec = wait_ms % 1000 * 1000000L};
    while (nanosleep(&left, &left) != 0 && errno == EINTR) {
    }
}

int main(int argc, char **argv)
{
    mbedtls_entropy_context entropy;
    mbedtls_ctr_drbg_context random;
    mbedtls_x509_crt certificate, gateway;
    mbedtls_pk_context key;
    mbedtls_ssl_config config;

    if (argc != 7) {
        fprintf(stderr, "usage: %s HOST PORT SERVER_NAME CERTIFICATE KEY GATEWAY_CERTIFICATE\n", argv[0]);
        return 2;
    }
    require(hks3_is_server_name(argv[3]) ? 0 : HKS3_BAD_NAME, argv[3]);
    mbedtls_entropy_init(&entropy);
    mbedtls_ctr_drbg_init(&random);
    mbedtls_x509_crt_init(&certificate);
    mbedtls_x509_crt_init(&gateway);
    mbedtls_pk_init(&key);
    mbedtls_ssl_config_init(&config);
    require(mbedtls_ctr_drbg_seed(&random, mbedtls_entropy_func, &entropy, NULL, 0), "seeding");
    require(mbedtls_x509_crt_parse_file(&certificate, argv[4]), argv[4]);
    require(mbedtls_pk_parse_keyfile(&key, argv[5], NULL), argv[5]);
    require(mbedtls_pk_check_pair(&certificate.pk, &key), "the key is not the certificate's");
    require(mbedtls_x509_crt_parse_file(&gateway, argv[6]), argv[6]);
    require(hks3_configure(&config, &gateway), "setting up TLS");
    mbedtls_ssl_conf_rng(&config, mbedtls_ctr_drbg_random, &random);
    require(mbedtls_ssl_conf_own_cert(&config, &certificate, &key), "using the certificate");

    for (;;) {
        run_tunnel(&config, argv[1], argv[2], argv[3]);
        wait_before_retry(&random);
    }
}
