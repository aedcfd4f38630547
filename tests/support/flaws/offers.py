"""Flaws in TLS versions, algorithms and extensions."""

from .roles import AEMP, GATEWAY, LISTENING, SNI, SOCKS

FLAWS = [
    ("only-1.3", [SOCKS, AEMP], "tls-1.2"),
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
]
NEVER_TESTED = set()
# OpenSSL sends no signature_algorithms_cert, and has one list of signatures for TLS 1.2 and 1.3.
STOCK_FAILURES = {"certificate-signatures", "requested-signatures"}
# By the peers of tests/lab/checks/tls/.
PROVED_ELSEWHERE = set()
