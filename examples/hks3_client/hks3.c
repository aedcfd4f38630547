/* After the method is agreed, every TLS byte travels in a frame: 01, a state, a length of two bytes, data.
 * The frames lie below TLS, in its two I/O callbacks. Only `receive`, `send_all` and `hks3_close` touch the socket. */
#include "hks3.h"

#include <errno.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include <mbedtls/net_sockets.h>
#include <mbedtls/oid.h>

enum { SOCKS_VERSION = 5, METHOD_TLS = 6, CONNECT = 1, IPV4 = 1, NAME = 3, IPV6 = 4, MAX_NAME_BYTES = 63 };
enum { FRAME_VERSION = 1, HANDSHAKE = 1, OPTIONS = 2, DATA = 3, CLOSING = 4 };
/* The reply to CONNECT comes only after the gateway has dialled the aEMP, perhaps several times. */
enum { STEP_MS = 30000, REPLY_MS = 120000, GOODBYE_MS = 250, GOODBYE_READS = 16 };

#define TRY(call)                                                                                                      \
    do {                                                                                                               \
        int failure = (call);                                                                                          \
        if (failure < 0)                                                                                               \
            return failure;                                                                                            \
    } while (0)

/* ---- The socket ---- */

/* Returns how many bytes came, at least one. */
static int receive(hks3_tunnel *tunnel, unsigned char *data, size_t size)
{
    for (;;) {
        struct pollfd wanted = {.fd = tunnel->fd, .events = POLLIN};
        int ready = poll(&wanted, 1, tunnel->timeout_ms);
        if (ready == 0)
            return MBEDTLS_ERR_SSL_TIMEOUT;
        ssize_t count = ready < 0 ? -1 : recv(tunnel->fd, data, size, 0);
        if (count >= 0)
            return count ? (int)count : MBEDTLS_ERR_NET_CONN_RESET;
        if (errno != EINTR)
            return MBEDTLS_ERR_NET_RECV_FAILED;
    }
}

static int receive_all(hks3_tunnel *tunnel, unsigned char *data, size_t size)
{
    int count;
    for (size_t at = 0; at < size; at += (size_t)count)
        TRY(count = receive(tunnel, data + at, size - at));
    return 0;
}

static int send_all(hks3_tunnel *tunnel, const unsigned char *data, size_t size, int flags)
{
    for (size_t at = 0; at < size;) {
        ssize_t count = send(tunnel->fd, data + at, size - at, flags | MSG_NOSIGNAL);
        if (count < 0 && errno != EINTR)
            return MBEDTLS_ERR_NET_SEND_FAILED;
        at += count < 0 ? 0 : (size_t)count;
    }
    return 0;
}

/* ---- Frames ---- */

/* mbedTLS hands over one whole record, which always fits a frame. Its first byte shows an alert in TLS 1.2. */
static int send_frame(void *context, const unsigned char *record, size_t size)
{
    hks3_tunnel *tunnel = context;
    int is_alert = record[0] == MBEDTLS_SSL_MSG_ALERT; /* REQ.TA.SOCKSTLS.ClosingHandshake.10 */
    unsigned char header[] = {FRAME_VERSION, is_alert ? CLOSING : tunnel->state, (uint8_t)(size >> 8), (uint8_t)size};
    TRY(send_all(tunnel, header, sizeof header, MSG_MORE));
    TRY(send_all(tunnel, record, size, 0));
    return (int)size;
}

/* A frame may hold 65,535 bytes, several records or part of one. So it is never buffered: TLS takes it as a stream. */
static int receive_from_frames(void *context, unsigned char *data, size_t size)
{
    hks3_tunnel *tunnel = context;
    int count;
    while (tunnel->frame_left == 0) {
        unsigned char header[4];
        TRY(receive_all(tunnel, header, sizeof header));
        if (header[0] != FRAME_VERSION || header[1] < HANDSHAKE || header[1] > CLOSING)
            return HKS3_BAD_FRAME;
        tunnel->frame_left = (size_t)header[2] << 8 | header[3];
        if (header[1] == CLOSING && tunnel->frame_left == 0) /* Some SOCKS servers close without an alert. */
            return MBEDTLS_ERR_SSL_PEER_CLOSE_NOTIFY;
    }
    TRY(count = receive(tunnel, data, size < tunnel->frame_left ? size : tunnel->frame_left));
    tunnel->frame_left -= (size_t)count;
    return count;
}

/* ---- TLS ---- */

static int is_pinned(const mbedtls_x509_crt *pinned, const mbedtls_x509_crt *shown)
{
    for (; pinned; pinned = pinned->next)
        if (shown->raw.len == pinned->raw.len && !memcmp(shown->raw.p, pinned->raw.p, pinned->raw.len))
            return 1;
    return 0;
}

/* Direct trust: this very certificate, whether self-signed or from the SM-PKI (REQ.TA.TLS.Handshake.160 and .170).
 * mbedTLS's other findings stay, such as the dates. The name does not count, since we ask for the aEMP's. */
static int is_our_gateway(void *pinned, mbedtls_x509_crt *shown, int depth, uint32_t *faults)
{
    if (depth > 0) {
        *faults = 0;
    } else if (is_pinned(pinned, shown)) {
        *faults &= ~(uint32_t)(MBEDTLS_X509_BADCERT_NOT_TRUSTED | MBEDTLS_X509_BADCERT_CN_MISMATCH);
        /* One from the SM-PKI may be marked for clients only: REQ.TA.TLS.OpenHanSessionAsServer.20 */
        shown->ext_types &= ~MBEDTLS_X509_EXT_EXTENDED_KEY_USAGE;
    } else {
        *faults |= MBEDTLS_X509_BADCERT_NOT_TRUSTED;
    }
    return 0;
}

int hks3_configure(mbedtls_ssl_config *config, mbedtls_x509_crt *gateway)
{
    static const int suites[] = {
        MBEDTLS_TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, MBEDTLS_TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
        MBEDTLS_TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA256, MBEDTLS_TLS_ECDHE_ECDSA_WITH_AES_256_CBC_SHA384, 0};
    static const mbedtls_ecp_group_id curves[] = { /* Larger ones first: REQ.TA.TLS.Handshake.60 */
        MBEDTLS_ECP_DP_BP512R1, MBEDTLS_ECP_DP_BP384R1, MBEDTLS_ECP_DP_SECP384R1,
        MBEDTLS_ECP_DP_BP256R1, MBEDTLS_ECP_DP_SECP256R1, MBEDTLS_ECP_DP_NONE};
    static const int hashes[] = {MBEDTLS_MD_SHA256, MBEDTLS_MD_SHA384, MBEDTLS_MD_SHA512, MBEDTLS_MD_NONE};

    TRY(mbedtls_ssl_config_defaults(config, MBEDTLS_SSL_IS_CLIENT, MBEDTLS_SSL_TRANSPORT_STREAM,
                                    MBEDTLS_SSL_PRESET_DEFAULT));
    mbedtls_ssl_conf_min_version(config, MBEDTLS_SSL_MAJOR_VERSION_3, MBEDTLS_SSL_MINOR_VERSION_3);
    mbedtls_ssl_conf_ciphersuites(config, suites);
    mbedtls_ssl_conf_curves(config, curves);
    mbedtls_ssl_conf_sig_hashes(config, hashes);
    mbedtls_ssl_conf_encrypt_then_mac(config, MBEDTLS_SSL_ETM_ENABLED);
    mbedtls_ssl_conf_extended_master_secret(config, MBEDTLS_SSL_EXTENDED_MS_ENABLED);
    mbedtls_ssl_conf_truncated_hmac(config, MBEDTLS_SSL_TRUNC_HMAC_DISABLED);
    mbedtls_ssl_conf_renegotiation(config, MBEDTLS_SSL_RENEGOTIATION_DISABLED);
    mbedtls_ssl_conf_session_tickets(config, MBEDTLS_SSL_SESSION_TICKETS_DISABLED);
    mbedtls_ssl_conf_authmode(config, MBEDTLS_SSL_VERIFY_REQUIRED);
    mbedtls_ssl_conf_ca_chain(config, gateway, NULL);
    mbedtls_ssl_conf_verify(config, is_our_gateway, gateway);
    return 0;
}

static void send_fatal_alert(hks3_tunnel *tunnel, unsigned char description)
{
    mbedtls_ssl_send_alert_message(&tunnel->tls, MBEDTLS_SSL_ALERT_LEVEL_FATAL, description);
}

int hks3_read(hks3_tunnel *tunnel, unsigned char *data, size_t size)
{
    int count;
    do /* It gives 0 for an empty record. The end of the connection is an error of `receive`. */
        count = mbedtls_ssl_read(&tunnel->tls, data, size);
    while (count == 0 || count == MBEDTLS_ERR_SSL_WANT_READ);
    if (count > 0)
        return count;
    /* For these two mbedTLS sends no alert. A record that is too long is its "bad input data": REQ.TA.TLS.Close.70 */
    if (count == MBEDTLS_ERR_SSL_BAD_INPUT_DATA)
        send_fatal_alert(tunnel, MBEDTLS_SSL_ALERT_MSG_RECORD_OVERFLOW);
    if (count == MBEDTLS_ERR_SSL_INVALID_RECORD)
        send_fatal_alert(tunnel, MBEDTLS_SSL_ALERT_MSG_DECODE_ERROR);
    tunnel->peer_is_done = count == MBEDTLS_ERR_SSL_PEER_CLOSE_NOTIFY || count == MBEDTLS_ERR_SSL_FATAL_ALERT_MESSAGE;
    tunnel->must_close = count == MBEDTLS_ERR_SSL_PEER_CLOSE_NOTIFY || count == MBEDTLS_ERR_SSL_TIMEOUT;
    return count == MBEDTLS_ERR_SSL_PEER_CLOSE_NOTIFY ? 0 : count;
}

int hks3_write(hks3_tunnel *tunnel, const unsigned char *data, size_t size)
{
    int count;
    for (size_t at = 0; at < size; at += (size_t)count)
        TRY(count = mbedtls_ssl_write(&tunnel->tls, data + at, size - at));
    return 0;
}

/* Takes no byte more, since the aEMP's first data may share a record with the reply. */
static int read_exactly(hks3_tunnel *tunnel, unsigned char *data, size_t size)
{
    int count;
    for (size_t at = 0; at < size; at += (size_t)count) {
        TRY(count = hks3_read(tunnel, data + at, size - at));
        if (count == 0)
            return MBEDTLS_ERR_SSL_PEER_CLOSE_NOTIFY;
    }
    return 0;
}

/* ---- SOCKS ---- */

static int agree_on_method(hks3_tunnel *tunnel)
{
    static const unsigned char greeting[] = {SOCKS_VERSION, 1, METHOD_TLS};
    unsigned char answer[2];
    TRY(send_all(tunnel, greeting, sizeof greeting, 0));
    TRY(receive_all(tunnel, answer, sizeof answer));
    return answer[0] == SOCKS_VERSION && answer[1] == METHOD_TLS ? 0 : HKS3_BAD_METHOD;
}

/* The list is empty, since sub-authentication is forbidden (REQ.TA.SOCKSTLS.InitiateAuthNegotiation.30). */
static int exchange_options(hks3_tunnel *tunnel)
{
    unsigned char count = 0;
    tunnel->state = OPTIONS;
    TRY(hks3_write(tunnel, &count, 1));
    TRY(read_exactly(tunnel, &count, 1));
    return count == 0 ? 0 : HKS3_BAD_ANSWER;
}

static int request_tunnel(hks3_tunnel *tunnel, const char *server_name)
{
    size_t name_bytes = strlen(server_name);
    unsigned char request[5 + MAX_NAME_BYTES + 2] = {SOCKS_VERSION, CONNECT, 0, NAME, (uint8_t)name_bytes};
    memcpy(request + 5, server_name, name_bytes);
    request[5 + name_bytes] = 443 >> 8; /* With a name, the proxy profile decides the port. */
    request[6 + name_bytes] = 443 & 0xFF;
    tunnel->state = DATA;
    return hks3_write(tunnel, request, 7 + name_bytes);
}

static int read_reply(hks3_tunnel *tunnel)
{
    unsigned char head[4], address_bytes, ignored[255 + 2];
    TRY(read_exactly(tunnel, head, sizeof head));
    if (head[0] != SOCKS_VERSION)
        return HKS3_BAD_ANSWER;
    if ((tunnel->reply = head[1]) != 0) /* Every code but 00: REQ.TA.SOCKSTLS.ConnectRequest.50 */
        return HKS3_REFUSED;
    if (head[3] == NAME)
        TRY(read_exactly(tunnel, &address_bytes, 1));
    else if (head[3] == IPV4 || head[3] == IPV6)
        address_bytes = head[3] == IPV4 ? 4 : 16;
    else
        return HKS3_BAD_ANSWER;
    return read_exactly(tunnel, ignored, address_bytes + 2u); /* REQ.TA.SOCKSTLS.ConnectRequest.60 */
}

int hks3_is_server_name(const char *name)
{
    size_t size = strspn(name, "abcdefghijklmnopqrstuvwxyz0123456789.-");
    return size >= 1 && size <= MAX_NAME_BYTES && name[size] == '\0';
}

int hks3_open(hks3_tunnel *tunnel, const mbedtls_ssl_config *config, int fd, const char *server_name)
{
    *tunnel = (hks3_tunnel){.fd = fd, .timeout_ms = STEP_MS, .state = HANDSHAKE};
    mbedtls_ssl_init(&tunnel->tls); /* A new session for each tunnel: REQ.TA.SOCKSTLS.ConnectRequest.10 */
    if (!hks3_is_server_name(server_name))
        return HKS3_BAD_NAME;
    TRY(mbedtls_ssl_setup(&tunnel->tls, config));
    TRY(mbedtls_ssl_set_hostname(&tunnel->tls, server_name));
    mbedtls_ssl_set_bio(&tunnel->tls, tunnel, send_frame, receive_from_frames, NULL);

    TRY(agree_on_method(tunnel));
    TRY(mbedtls_ssl_handshake(&tunnel->tls));
    tunnel->must_close = 1;
    TRY(exchange_options(tunnel));
    TRY(request_tunnel(tunnel, server_name));
    tunnel->timeout_ms = REPLY_MS;
    TRY(read_reply(tunnel));
    tunnel->timeout_ms = -1;
    return 0;
}

void hks3_close(hks3_tunnel *tunnel)
{
    unsigned char unread[1024];
    if (tunnel->must_close) /* REQ.TA.SOCKSTLS.ClosingHandshake.20 */
        mbedtls_ssl_close_notify(&tunnel->tls);
    /* Wait briefly for the gateway's answer. Closing with unread data resets TCP, which may lose our last frame. */
    shutdown(tunnel->fd, SHUT_WR);
    tunnel->timeout_ms = tunnel->peer_is_done ? 0 : GOODBYE_MS;
    for (int reads = 0; reads < GOODBYE_READS && receive(tunnel, unread, sizeof unread) > 0; reads++) {
    }
    close(tunnel->fd);
    mbedtls_ssl_free(&tunnel->tls);
}
