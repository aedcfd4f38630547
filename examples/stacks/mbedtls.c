/* mbedTLS 2.28 as a CLS for HKS4 and HKS5. It echoes. Its threads need MBEDTLS_THREADING_C, which Debian's build has.
 * As a server it cannot pass: it never asks for SHA-512, and takes SHA-1. As a client it passes: see ../hks3_client.
 *
 *   $ cc -Wall -Wextra -Werror -pthread -o mbedtls-cls mbedtls.c -lmbedtls -lmbedx509 -lmbedcrypto
 *   $ ./mbedtls-cls 8443 pki/cls/han.crt pki/cls/han.key pki/gateway/han.crt
 */
#include <string.h>

#include <mbedtls/ctr_drbg.h>
#include <mbedtls/entropy.h>
#include <mbedtls/net_sockets.h>
#include <mbedtls/ssl.h>

#include "serve.h"

static const int SUITES[] = {
    MBEDTLS_TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, MBEDTLS_TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
    MBEDTLS_TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA256, MBEDTLS_TLS_ECDHE_ECDSA_WITH_AES_256_CBC_SHA384, 0};
/* mbedTLS goes by its own order, and a client must offer the curve of our key. So that curve comes last. */
static const mbedtls_ecp_group_id CURVES[] = {
    MBEDTLS_ECP_DP_BP512R1, MBEDTLS_ECP_DP_BP384R1, MBEDTLS_ECP_DP_SECP384R1,
    MBEDTLS_ECP_DP_BP256R1, MBEDTLS_ECP_DP_SECP256R1, MBEDTLS_ECP_DP_NONE};
static const int HASHES[] = {MBEDTLS_MD_SHA256, MBEDTLS_MD_SHA384, MBEDTLS_MD_SHA512, MBEDTLS_MD_NONE};

static mbedtls_ssl_config config;
static mbedtls_x509_crt gateway;

/* Direct trust: this very certificate, whoever has issued it. */
static int is_our_gateway(void *unused, mbedtls_x509_crt *shown, int depth, uint32_t *faults)
{
    (void)unused;
    if (depth > 0)
        *faults = 0;
    else if (shown->raw.len == gateway.raw.len && !memcmp(shown->raw.p, gateway.raw.p, gateway.raw.len))
        *faults &= ~(uint32_t)MBEDTLS_X509_BADCERT_NOT_TRUSTED;
    else
        *faults |= MBEDTLS_X509_BADCERT_NOT_TRUSTED;
    return 0;
}

static _Thread_local int has_sent_alert;

static int send_record(void *connection, const unsigned char *record, size_t size)
{
    has_sent_alert |= record[0] == MBEDTLS_SSL_MSG_ALERT;
    return mbedtls_net_send(connection, record, size);
}

/* Returns the error that has ended the tunnel. */
static int echo(mbedtls_ssl_context *tls)
{
    unsigned char data[4096];
    int count, written;
    while ((count = mbedtls_ssl_read(tls, data, sizeof data)) > 0)
        for (int at = 0; at < count; at += written)
            if ((written = mbedtls_ssl_write(tls, data + at, (size_t)(count - at))) < 0)
                return written;
    return count;
}

static void serve(int fd)
{
    mbedtls_net_context connection = {fd};
    mbedtls_ssl_context tls;
    mbedtls_ssl_init(&tls);
    if (!mbedtls_ssl_setup(&tls, &config)) {
        mbedtls_ssl_set_bio(&tls, &connection, send_record, mbedtls_net_recv, NULL);
        int result = mbedtls_ssl_handshake(&tls);
        if (!result) {
            set_read_timeout(fd, 0);
            result = echo(&tls);
        }
        /* For several failures mbedTLS sends no alert. A record that is too long is its "bad input data". */
        if (result == MBEDTLS_ERR_SSL_PEER_CLOSE_NOTIFY)
            mbedtls_ssl_close_notify(&tls);
        else if (!has_sent_alert && result != MBEDTLS_ERR_SSL_FATAL_ALERT_MESSAGE)
            mbedtls_ssl_send_alert_message(&tls, MBEDTLS_SSL_ALERT_LEVEL_FATAL,
                                           result == MBEDTLS_ERR_SSL_BAD_INPUT_DATA
                                               ? MBEDTLS_SSL_ALERT_MSG_RECORD_OVERFLOW
                                               : MBEDTLS_SSL_ALERT_MSG_HANDSHAKE_FAILURE);
    }
    mbedtls_ssl_free(&tls);
}

int main(int argc, char **argv)
{
    static mbedtls_entropy_context entropy;
    static mbedtls_ctr_drbg_context random;
    static mbedtls_x509_crt certificate;
    static mbedtls_pk_context key;

    require(argc == 5, "the arguments are PORT CERTIFICATE KEY GATEWAY_CERTIFICATE");
    mbedtls_entropy_init(&entropy);
    mbedtls_ctr_drbg_init(&random);
    require(!mbedtls_ctr_drbg_seed(&random, mbedtls_entropy_func, &entropy, NULL, 0), "seeding");
    require(!mbedtls_x509_crt_parse_file(&certificate, argv[2]), "reading the certificate");
    require(!mbedtls_pk_parse_keyfile(&key, argv[3], NULL), "reading the key");
    require(!mbedtls_x509_crt_parse_file(&gateway, argv[4]), "reading the gateway's certificate");

    mbedtls_ssl_config_init(&config);
    require(!mbedtls_ssl_config_defaults(&config, MBEDTLS_SSL_IS_SERVER, MBEDTLS_SSL_TRANSPORT_STREAM,
                                         MBEDTLS_SSL_PRESET_DEFAULT), "setting up TLS");
    mbedtls_ssl_conf_rng(&config, mbedtls_ctr_drbg_random, &random);
    mbedtls_ssl_conf_min_version(&config, MBEDTLS_SSL_MAJOR_VERSION_3, MBEDTLS_SSL_MINOR_VERSION_3);
    mbedtls_ssl_conf_ciphersuites(&config, SUITES);
    mbedtls_ssl_conf_curves(&config, CURVES);
    mbedtls_ssl_conf_sig_hashes(&config, HASHES);
    mbedtls_ssl_conf_encrypt_then_mac(&config, MBEDTLS_SSL_ETM_ENABLED);
    mbedtls_ssl_conf_extended_master_secret(&config, MBEDTLS_SSL_EXTENDED_MS_ENABLED);
    mbedtls_ssl_conf_truncated_hmac(&config, MBEDTLS_SSL_TRUNC_HMAC_DISABLED); /* A server's default is on. */
    mbedtls_ssl_conf_renegotiation(&config, MBEDTLS_SSL_RENEGOTIATION_DISABLED);
    mbedtls_ssl_conf_authmode(&config, MBEDTLS_SSL_VERIFY_REQUIRED);
    mbedtls_ssl_conf_ca_chain(&config, &gateway, NULL);
    mbedtls_ssl_conf_verify(&config, is_our_gateway, NULL);
    require(!mbedtls_ssl_conf_own_cert(&config, &certificate, &key), "using the certificate");
    serve_forever(argv[1]);
}
