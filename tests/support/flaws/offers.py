"""Flaws in TLS versions, algorithms and extensions."""

from .offering_peer import OfferingPeer
from .roles import AEMP, GATEWAY, LISTENING, SNI, SNI_GATEWAY, SOCKS

PEER = OfferingPeer
FLAWS = [
    ("only-1.3", [SOCKS, AEMP], "tls-1.2 older-partner"),
    ("only-1.2", [SNI, LISTENING, AEMP], "tls-1.3"),
    ("fails-in-1.3", [AEMP], "handshake tls-1.3"),
    ("old-versions", [SOCKS, LISTENING], "old-versions other-suites"),
    ("rsa", [SOCKS, AEMP], "signatures"),
    ("no-sha-512", [SNI, LISTENING], "signatures"),
    ("no-etm", [SOCKS, AEMP], "encrypt-then-mac"),
    ("no-ems", [SOCKS, AEMP], "extended-master-secret"),
    ("truncated-hmac", [SNI], "forbidden-extensions handshake"),
    ("early-data", [SNI], "forbidden-extensions handshake"),
    ("time-in-hello", [SNI], "hello-random handshake"),
    ("no-sni", [SOCKS, SNI], "server-name"),
    ("bad-sni", [SNI], "server-name"),
    ("no-cbc", [SOCKS, AEMP], "suites"),
    ("no-ccm", [SNI, LISTENING, AEMP], "recommended-algorithms"),
    ("no-brainpool-512", [SNI, LISTENING], "recommended-algorithms"),
    ("no-brainpool-384", [SOCKS, LISTENING], "curves"),
    ("no-brainpool-384 only-1.2", [LISTENING], "curves tls-1.3"),
    ("chacha-1.2", [SOCKS, AEMP], "other-suites"),
    ("chacha-1.3", [GATEWAY], "other-suites"),
    ("x25519", [SOCKS, AEMP], "other-curves"),
    ("x25519 only-1.2", [LISTENING], "other-curves tls-1.3"),
    ("small-curves-first", [SNI], "curve-order"),
    ("groups=brainpoolP512r1:P-256:brainpoolP256r1:P-384:brainpoolP384r1 only-1.2", [SNI], "curve-order tls-1.3"),
    ("needs-1.3-listed", [AEMP], "older-partner"),
    ("down-to-1.0 suite=ECDHE-ECDSA-AES256-SHA", [AEMP, GATEWAY], "old-versions other-suites"),
    ("down-to-1.0 suite=ECDHE-ECDSA-AES128-SHA only-1.2", [SOCKS], "old-versions other-suites tls-1.3"),
    ("takes-version=0300", [SNI, GATEWAY], "old-versions"),
    ("takes-version=0301", [SOCKS, SNI_GATEWAY], "old-versions"),
    ("takes-version=0302", [SNI], "old-versions"),
    ("takes-version=0302 takes-suite=c0ad", [LISTENING], "old-versions"),
    ("ssl-2", [AEMP, GATEWAY], "old-versions"),
    ("falls-back only-1.2", [SNI], "old-versions"),
    ("suite=ECDHE-ECDSA-ARIA128-GCM-SHA256", [GATEWAY], "other-suites"),
    ("suite=TLS_AES_128_CCM_8_SHA256", [AEMP], "other-suites"),
    ("takes-suite=ff85", [AEMP, GATEWAY], "other-suites"),
    ("takes-suite=0005 longest-hello=f0", [LISTENING], "other-suites"),
    ("lacks=brainpoolP384r1", [SNI, LISTENING, AEMP], "curves"),
    ("lacks=brainpoolP384r1tls13", [SNI, GATEWAY], "curves"),
    ("group=secp521r1", [SNI, AEMP, GATEWAY], "other-curves"),
    ("first-group=secp521r1 own-preference", [AEMP], "other-curves"),
    ("group=ffdhe4096", [AEMP], "other-curves"),
    ("group=SecP384r1MLKEM1024", [GATEWAY], "other-curves"),
    ("takes-group=0016", [LISTENING, GATEWAY], "other-curves"),
    ("alone=0015", [AEMP], "other-curves"),
    ("scheme=ECDSA+SHA1", [SNI, AEMP], "signatures"),
    ("scheme=ECDSA+SHA224", [GATEWAY], "signatures"),
    ("lacks=ecdsa_brainpoolP512r1tls13_sha512", [SNI], "signatures"),
    ("etm-with-aes-128-only", [AEMP], "encrypt-then-mac"),
    ("truncates", [AEMP, GATEWAY], "forbidden-extensions"),
    ("no-point-formats", [SNI, AEMP], "point-formats"),
    ("only-compressed", [SNI], "point-formats"),
    ("compresses", [LISTENING], "point-formats"),
    ("uptime-in-hello", [SNI], "hello-random handshake"),
    ("zeros-in-hello", [SOCKS], "hello-random handshake"),
    ("other-name-type", [SNI], "server-name handshake"),
    ("address-as-name", [SOCKS], "server-name handshake"),
    ("hyphen-ends-label", [SNI], "server-name handshake"),
    ("breaks-on=brainpoolP512r1", [SOCKS], "offers-work"),
    ("breaks-on=ECDHE-ECDSA-AES128-SHA256", [SNI], "offers-work"),
    ("breaks-on=TLS_AES_128_CCM_SHA256", [SNI], "offers-work"),
    ("breaks-on=ECDHE-ECDSA-AES128-SHA256", [AEMP], "suites"),
    ("breaks-on=brainpoolP384r1", [LISTENING], "curves"),
    ("takes-any-suite", [SOCKS, SNI], "unoffered-choice"),
    ("takes-any-curve", [SNI], "unoffered-choice"),
    ("lacks=ecdsa_brainpoolP512r1tls13_sha512", [AEMP], "requested-signatures"),
    ("", [SNI, AEMP], "certificate-signatures"),
]
# They need --wan-listen.
NEEDS_MORE = {
    f"wan-{name}"
    for name in (
        "versions",
        "tls-1.3",
        "algorithms",
        "recommended-algorithms",
        "server-name",
        "extensions",
        "session-id",
        "psk",
    )
}
# OpenSSL sends no signature_algorithms_cert, and has one list of signatures for TLS 1.2 and 1.3.
STOCK_FAILURES = {"certificate-signatures", "requested-signatures"}
# By the peers of tests/lab/checks/tls/.
PROVED_ELSEWHERE = NEEDS_MORE
