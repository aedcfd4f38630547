/* GnuTLS 3.7 as a CLS for HKS4 and HKS5, as close as it gets. It echoes.
 * It works with a gateway on NIST curves, but cannot pass: GnuTLS has no Brainpool. See README.md for the way round.
 *
 *   $ cc -Wall -Wextra -Werror -pthread -o gnutls-cls gnutls.c -lgnutls
 *   $ ./gnutls-cls 8443 pki/cls/han.crt pki/cls/han.key pki/gateway/han.crt \
 *       NONE:+VERS-TLS1.2:+ECDHE-ECDSA:+AES-128-GCM:+AES-256-GCM:+AES-128-CBC:+AES-256-CBC:+AEAD:+SHA256:+SHA384:+COMP-NULL:+GROUP-SECP384R1:+GROUP-SECP256R1:+SIGN-ECDSA-SHA256:+SIGN-ECDSA-SHA384:+SIGN-ECDSA-SHA512
 */
#include <gnutls/gnutls.h>

#include "serve.h"

static gnutls_certificate_credentials_t credentials;
static gnutls_priority_t priorities;

/* Returns 0 after close_notify, or else the error. */
static int echo(gnutls_session_t tls)
{
    char data[4096];
    for (;;) {
        ssize_t count = gnutls_record_recv(tls, data, sizeof data);
        if (count == GNUTLS_E_REHANDSHAKE)
            count = gnutls_alert_send(tls, GNUTLS_AL_WARNING, GNUTLS_A_NO_RENEGOTIATION);
        else if (count > 0)
            count = gnutls_record_send(tls, data, (size_t)count);
        else if (count == 0)
            return 0;
        if (count < 0 && gnutls_error_is_fatal((int)count))
            return (int)count;
    }
}

static void serve(int fd)
{
    gnutls_session_t tls;
    int result;
    if (gnutls_init(&tls, GNUTLS_SERVER))
        return;
    gnutls_priority_set(tls, priorities);
    gnutls_credentials_set(tls, GNUTLS_CRD_CERTIFICATE, credentials);
    gnutls_certificate_server_set_request(tls, GNUTLS_CERT_REQUIRE);
    gnutls_session_set_verify_cert(tls, NULL, 0);
    gnutls_transport_set_int(tls, fd);
    if (!(result = gnutls_handshake(tls))) {
        set_read_timeout(fd, 0);
        result = echo(tls);
    }
    if (result) /* GnuTLS sends no alert by itself. */
        gnutls_alert_send_appropriate(tls, result);
    else
        gnutls_bye(tls, GNUTLS_SHUT_WR);
    gnutls_deinit(tls);
}

int main(int argc, char **argv)
{
    require(argc == 6, "the arguments are PORT CERTIFICATE KEY GATEWAY_CERTIFICATE PRIORITIES");
    require(!gnutls_certificate_allocate_credentials(&credentials), "setting up TLS");
    require(gnutls_certificate_set_x509_key_file(credentials, argv[2], argv[3], GNUTLS_X509_FMT_PEM) >= 0,
            "reading the certificate and the key");
    require(gnutls_certificate_set_x509_trust_file(credentials, argv[4], GNUTLS_X509_FMT_PEM) > 0,
            "reading the gateway's certificate");
    require(!gnutls_priority_init(&priorities, argv[5], NULL), "reading the priorities");
    serve_forever(argv[1]);
}
