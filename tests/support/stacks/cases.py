"""The recipes, and the flaws that a few changed words give them."""

from dataclasses import dataclass, replace

from smgwkit.lab.checks.examining.terms import Role
from support.stacks.recipes import Recipe

AEMP, CLS = Role.AEMP, Role.LISTENING_CLS
BRAINPOOL_HAN = "pki/issued/brainpool/han"


@dataclass(frozen=True)
class Case:
    name: str
    role: Role
    recipe: Recipe
    cannot: str = ""
    """The MUST checks that the stack cannot pass, however it is set up."""
    flaws: str | None = None
    """The checks that the changes break. This is no verdict: it only proves that the other tool has seen the flaw."""
    speaks: str = "echo"
    behind: Recipe | None = None
    """The program on the application's port."""

    def __str__(self):
        return self.name

    def but(self, name, flaws, *edits):
        recipe = self.recipe
        for edit in edits:
            recipe = recipe.changed(*edit)
        return replace(self, name=f"{self.name}/{name}", recipe=recipe, flaws=flaws)


def stack(name):
    return Recipe(f"stacks/{name}")


HAPROXY = Case("haproxy", AEMP, stack("haproxy-aemp.cfg"))
HAPROXY_CLS = Case("haproxy-cls", CLS, stack("haproxy-cls.cfg"))
NGINX = Case("nginx", AEMP, stack("nginx.conf"), "certificate-alert")
# Started by root, it would become a user who cannot read the test's keys.
MOSQUITTO = Case("mosquitto", CLS, stack("mosquitto.conf").changed("", "user root\n"), speaks="mqtt")
GNUTLS = Case("gnutls", CLS, stack("gnutls.c"), "curves recommended-algorithms bad-padding")
MBEDTLS = Case("mbedtls", CLS, stack("mbedtls.c"), "signatures signature-hash")
WOLFSSL = Case("wolfssl", CLS, stack("wolfssl.c"), "other-curves forbidden-extensions signature-hash")
JAVA = Case("java", AEMP, stack("Server.java"))
GO = Case("go", CLS, stack("cls.go"), "curves recommended-algorithms signatures signature-hash encrypt-then-mac")
NODE = Case("node", AEMP, stack("node-aemp.js"), "certificate-alert fatal-alert")
NODE_CLS = Case("node-cls", Role.SNI_CLS, stack("node-cls.js"), "certificate-alert")
HKS3_CLIENT = Case("hks3-client", Role.SOCKS_CLS, Recipe("hks3_client/main.c"))

_PLAIN_GO = stack("cls.go").changed("go-cls 127.0.0.1:8443", "go-cls -plain 127.0.0.1:8443")
_PLAIN_NODE = stack("node-aemp.js").changed("node-aemp.js 8883", "node-aemp.js 8883 --plain")
_PLAIN_NGINX = stack("nginx.conf").changed("8883 ssl;", "8883;").changed("$application;", "127.0.0.1:7000;")
_PLAIN_MOSQUITTO = MOSQUITTO.recipe.changed("\ncertfile", "\n#").changed("\nkeyfile", "\n#").changed("\ncafile", "\n#")
RECIPES = [
    *(HAPROXY, NGINX, MOSQUITTO, GNUTLS, MBEDTLS, WOLFSSL, JAVA, GO, NODE, NODE_CLS, HKS3_CLIENT),
    replace(HAPROXY_CLS, name="go-behind-haproxy", behind=_PLAIN_GO),
    replace(HAPROXY, name="node-behind-haproxy", behind=_PLAIN_NODE),
    replace(HAPROXY, name="nginx-behind-haproxy", behind=_PLAIN_NGINX),
    replace(HAPROXY, name="mosquitto-behind-haproxy", behind=_PLAIN_MOSQUITTO, speaks="mqtt"),
    Case("go-behind-tunnel", CLS, stack("tunnel-cls.yaml"), behind=_PLAIN_GO),
]

_BRAINPOOL_KEY = ("pki/cls/han", BRAINPOOL_HAN)
_NO_RULES = ("tcp-request session", "# tcp-request session")
_CNF, _OPTIONS, _POLICY = "openssl.cnf", "java.options", "node-policy.js"
_MBEDTLS_OLD = (
    ("MBEDTLS_SSL_MINOR_VERSION_3", "MBEDTLS_SSL_MINOR_VERSION_1"),
    ("SHA384, 0}", "SHA384, MBEDTLS_TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA, 0}"),
)
_MBEDTLS_BARE = (("ETM_ENABLED", "ETM_DISABLED"), ("MS_ENABLED", "MS_DISABLED"))
_MBEDTLS_RENEGOTIATES = ("RENEGOTIATION_DISABLED", "RENEGOTIATION_ENABLED")
_JAVA_CLS = replace(JAVA, role=CLS).but(
    "cls",
    "",
    ("aemp/tls.crt", "cls/han.crt"),
    ("root.crt", "gateway/han.crt"),
    (" pki/crl.pem", ""),
    ("if (isGateway(", "if (true || isGateway("),
)


def _in(file, *edits):
    return [(old, new, file) for old, new in edits]


VARIANTS = [
    HAPROXY.but(
        "tls-1.0",
        "old-versions other-suites",
        ("ssl-min-ver TLSv1.2", "ssl-min-ver TLSv1.0"),
        ("AES256-SHA384\n", "AES256-SHA384:ECDHE-ECDSA-AES128-SHA:@SECLEVEL=0\n"),
        ("SignatureAlgorithms", "#", _CNF),
    ),
    HAPROXY.but("secp256k1", "other-curves", (":prime256v1:", ":prime256v1:secp256k1:")),
    HAPROXY.but("any-member", "certificate-role certificate-usage certificate-hash sig-certificate", _NO_RULES),
    HAPROXY.but(
        "ignores-errors",
        "certificate-dates revoked-certificate foreign-certificate forged-certificate",
        _NO_RULES,
        ("verify required", "verify required ca-ignore-err all crt-ignore-err all"),
    ),
    HAPROXY_CLS.but("optional", "no-certificate", ("verify required", "verify optional")),
    HAPROXY_CLS.but("tls-1.3", "other-suites", ("ssl-max-ver TLSv1.2", "ssl-max-ver TLSv1.3")),
    NGINX.but("no-brainpool-384", "curves", ("brainpoolP384r1:", "")),
    NGINX.but(
        "gcm-only-no-crl",
        "suites revoked-certificate",
        (":ECDHE-ECDSA-AES128-SHA256:ECDHE-ECDSA-AES256-SHA384", ""),
        ("ssl_crl", "#"),
        ("include gateways.map;", "default 127.0.0.1:7000;"),
    ),
    NGINX.but(
        "no-etm-any-signature",
        "encrypt-then-mac signatures",
        ("SignatureAlgorithms ECDSA+SHA256:ECDSA+SHA384:ECDSA+SHA512", "Options -EncryptThenMac"),
    ),
    MOSQUITTO.but(
        "stock", "other-curves signatures other-suites", ("OPENSSL_CONF=openssl.cnf", "OPENSSL_CONF=/dev/null")
    ),
    MOSQUITTO.but("no-certificate", "no-certificate", ("require_certificate true", "")),
    MOSQUITTO.but("no-ems", "extended-master-secret", ("NoRenegotiation", "-ExtendedMasterSecret", _CNF)),
    GNUTLS.but("no-renegotiation-info", "", ("ECDSA-SHA512", "ECDSA-SHA512:%DISABLE_SAFE_RENEGOTIATION")),
    GNUTLS.but(
        "tls-1.1-no-etm-no-ems",
        "old-versions encrypt-then-mac extended-master-secret",
        ("ECDSA-SHA512", "ECDSA-SHA512:+VERS-TLS1.1:+SHA1:%NO_ETM:%NO_SESSION_HASH"),
    ),
    GNUTLS.but("sha-1", "signatures signature-hash", ("ECDSA-SHA512", "ECDSA-SHA512:+SIGN-ECDSA-SHA1")),
    GNUTLS.but("ccm-x448", "other-suites other-curves", ("ECDSA-SHA512", "ECDSA-SHA512:+AES-256-CCM-8:+GROUP-X448")),
    GNUTLS.but(
        "renegotiates-unchecked",
        "renegotiation forged-certificate",
        ("gnutls_alert_send(tls, GNUTLS_AL_WARNING, GNUTLS_A_NO_RENEGOTIATION)", "gnutls_handshake(tls)"),
        ("gnutls_session_set_verify_cert(tls, NULL, 0);", ""),
    ),
    MBEDTLS.but("tls-1.0-brainpool", "old-versions other-suites", *_MBEDTLS_OLD, _BRAINPOOL_KEY),
    MBEDTLS.but(
        "no-etm-no-ems-renegotiates",
        "encrypt-then-mac extended-master-secret renegotiation",
        *_MBEDTLS_BARE,
        _MBEDTLS_RENEGOTIATES,
    ),
    MBEDTLS.but(
        "optional-secp192k1",
        "no-certificate forged-certificate other-curves",
        ("VERIFY_REQUIRED", "VERIFY_OPTIONAL"),
        ("MBEDTLS_ECP_DP_BP256R1,", "MBEDTLS_ECP_DP_BP256R1, MBEDTLS_ECP_DP_SECP192K1,"),
    ),
    WOLFSSL.but("brainpool-key", "", _BRAINPOOL_KEY),
    WOLFSSL.but("listed-curves", "curves", ("/* No list", 'wolfSSL_CTX_set1_curves_list(context, "P-256:P-384"); /*')),
    WOLFSSL.but(
        "optional-chacha-unpinned",
        "no-certificate other-suites altered-certificate",
        (", is_our_gateway)", ", argc ? NULL : is_our_gateway)"),
        (" | WOLFSSL_VERIFY_FAIL_IF_NO_PEER_CERT", ""),
        ('AES256-SHA384"', 'AES256-SHA384:ECDHE-ECDSA-CHACHA20-POLY1305"'),
    ),
    _JAVA_CLS.but(
        "brainpool-in-1.3-only",
        "curves forged-certificate",
        *_in(
            _OPTIONS,
            ("protocols=TLSv1.2", "protocols=TLSv1.3,TLSv1.2"),
            ("cipherSuites=", "cipherSuites=TLS_AES_128_GCM_SHA256,TLS_AES_256_GCM_SHA384,TLS_AES_128_CCM_SHA256,"),
            *((f"brainpoolP{bits}r1", f"brainpoolP{bits}r1tls13") for bits in (256, 384, 512)),
        ),
    ),
    JAVA.but(
        "no-crl-secp521r1",
        "revoked-certificate other-curves",
        (" pki/crl.pem", ""),
        ("namedGroups=", "namedGroups=secp521r1,", _OPTIONS),
    ),
    GO.but(
        "tls-1.0-unchecked",
        "old-versions other-suites forged-certificate",
        ("MinVersion:       tls.VersionTLS12", "MinVersion: tls.VersionTLS10"),
        ("CBC_SHA256,", "CBC_SHA256, tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA,"),
        ("RequireAndVerifyClientCert", "RequireAnyClientCert"),
    ),
    GO.but(
        "tls-1.3-optional",
        "other-suites no-certificate",
        ("MaxVersion:       tls.VersionTLS12", "MaxVersion: tls.VersionTLS13"),
        ("RequireAndVerifyClientCert", "VerifyClientCertIfGiven"),
    ),
    NODE.but(
        "admits-anyone",
        "no-certificate forged-certificate foreign-certificate certificate-dates",
        ("rejectUnauthorized: true", "rejectUnauthorized: false"),
        ("gateways.includes(tunnel.getPeerCertificate().fingerprint256)", "true"),
    ),
    NODE.but(
        "aria-x25519-renegotiates",
        "other-suites other-curves renegotiation",
        ("constants.SSL_OP_NO_RENEGOTIATION | ", "", _POLICY),
        *_in(_POLICY, ('ciphers: "', 'ciphers: "ECDHE-ECDSA-ARIA128-GCM-SHA256:'), ('Curve: "', 'Curve: "X25519:')),
    ),
    NODE_CLS.but(
        "stock",
        "curves other-curves other-suites signatures",
        ("...policy,", ""),
    ),
    NODE_CLS.but(
        "unchecked-no-name",
        "forged-certificate server-name",
        ("rejectUnauthorized: true", "rejectUnauthorized: false"),
        ('servername: "aemp.lab",', ""),
    ),
    HKS3_CLIENT.but("tls-1.0", "old-versions other-suites", *_in("hks3.c", *_MBEDTLS_OLD)),
    HKS3_CLIENT.but(
        "no-etm-no-ems-renegotiates",
        "encrypt-then-mac extended-master-secret renegotiation",
        *_in("hks3.c", *_MBEDTLS_BARE, _MBEDTLS_RENEGOTIATES),
    ),
    HKS3_CLIENT.but(
        "unchecked-truncated-hmac-few-curves",
        "forged-certificate forbidden-extensions curves",
        *_in(
            "hks3.c",
            ("VERIFY_REQUIRED", "VERIFY_OPTIONAL"),
            ("HMAC_DISABLED", "HMAC_ENABLED"),
            (" MBEDTLS_ECP_DP_BP384R1,", ""),
        ),
    ),
]
