/* wolfSSL 5.5 as a CLS for HKS4 and HKS5, as close as it gets. It echoes.
 * It works with a gateway, but Debian's build cannot pass. See README.md for the reasons and the way round.
 * Give it the key in SEC1 form: with a Brainpool key in PKCS#8, wolfSSL 5.5.4 makes signatures that do not verify.
 *
 *   $ smgwkit pki export pki/cls/han.crt cls-sec1.key --sec1
 *   $ cc -Wall -Wextra -Werror -pthread -o wolfssl-cls wolfssl.c -lwolfssl
 *   $ ./wolfssl-cls 8443 pki/cls/han.crt cls-sec1.key pki/gateway/han.crt
 */
#include <wolfssl/options.h> /* First: it says how the library was built. */

#include <string.h>
#include <wolfssl/ssl.h>

#include "serve.h"

#define SUITES                                                                                                         \
    "ECDHE-ECDSA-AES128-GCM-SHA256:ECDHE-ECDSA-AES256-GCM-SHA384:ECDHE-ECDSA-AES128-SHA256:ECDHE-ECDSA-AES256-SHA384"
#define SIGNATURES "ECDSA+SHA256:ECDSA+SHA384:ECDSA+SHA512"

static WOLFSSL_CTX *context;
static WOLFSSL_X509 *gateway;

/* Direct trust. wolfSSL's own comparison also takes a copy in which the dates were changed. */
static int is_our_gateway(int is_sound, WOLFSSL_X509_STORE_CTX *shown)
{
    int size;
    const unsigned char *pinned = wolfSSL_X509_get_der(gateway, &size);
    return is_sound && shown->totalCerts > 0 && shown->certs[0].length == (unsigned)size &&
           !memcmp(shown->certs[0].buffer, pinned, (size_t)size);
}

static void serve(int fd)
{
    WOLFSSL *tls = wolfSSL_new(context);
    if (tls && wolfSSL_set_fd(tls, fd) == WOLFSSL_SUCCESS && wolfSSL_accept(tls) == WOLFSSL_SUCCESS) {
        char data[4096];
        int count;
        set_read_timeout(fd, 0);
        while ((count = wolfSSL_read(tls, data, sizeof data)) > 0 && wolfSSL_write(tls, data, count) == count) {
        }
        if (wolfSSL_get_error(tls, count) == WOLFSSL_ERROR_ZERO_RETURN)
            wolfSSL_shutdown(tls);
    }
    wolfSSL_free(tls);
}

static void succeed(int result, const char *what)
{
    require(result == WOLFSSL_SUCCESS, what);
}

int main(int argc, char **argv)
{
    require(argc == 5, "the arguments are PORT CERTIFICATE KEY GATEWAY_CERTIFICATE");
    succeed(wolfSSL_Init(), "starting wolfSSL");
    require((context = wolfSSL_CTX_new(wolfSSLv23_server_method())) != NULL, "setting up TLS");
    succeed(wolfSSL_CTX_SetMinVersion(context, WOLFSSL_TLSV1_2), "setting the lowest version");
    wolfSSL_CTX_set_options(context, WOLFSSL_OP_NO_TLSv1_3);
    succeed(wolfSSL_CTX_use_certificate_chain_file(context, argv[2]), "reading the certificate");
    succeed(wolfSSL_CTX_use_PrivateKey_file(context, argv[3], WOLFSSL_FILETYPE_PEM), "reading the key");
    succeed(wolfSSL_CTX_trust_peer_cert(context, argv[4], WOLFSSL_FILETYPE_PEM), "reading the gateway's certificate");
    require((gateway = wolfSSL_X509_load_certificate_file(argv[4], WOLFSSL_FILETYPE_PEM)) != NULL, "pinning it");
    wolfSSL_CTX_set_verify(context, WOLFSSL_VERIFY_PEER | WOLFSSL_VERIFY_FAIL_IF_NO_PEER_CERT, is_our_gateway);
    succeed(wolfSSL_CTX_set_cipher_list(context, SUITES), "setting the suites");
    succeed(wolfSSL_CTX_set1_sigalgs_list(context, SIGNATURES), "setting the signatures");
    /* No list of curves: wolfSSL_CTX_set1_curves_list would switch Brainpool off, even if it is listed. */
    serve_forever(argv[1]);
}
