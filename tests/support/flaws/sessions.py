"""Flaws in certificates, and in how sessions end."""

from .roles import AEMP, GATEWAY, LISTENING, SNI, SOCKS

FLAWS = [
    ("expired-certificate", [SOCKS, AEMP], "own-certificate"),
    ("optional-certificate", [LISTENING, AEMP, GATEWAY], "no-certificate"),
    ("trusts-names", [SOCKS, SNI, LISTENING, AEMP, GATEWAY], "forged-certificate"),
    ("no-alert", [SOCKS, AEMP], "certificate-alert"),
    ("judges-late", [SNI, LISTENING], "certificate-alert"),
    ("trusts-any-root", [AEMP], "foreign-certificate"),
    ("ignores-expiry", [AEMP], "certificate-dates"),
    ("ignores-start", [AEMP], "certificate-dates"),
    ("ignores-usage", [AEMP], "certificate-usage"),
    ("ignores-role", [AEMP], "certificate-role"),
    ("ignores-crl", [AEMP], "revoked-certificate"),
    ("renegotiates", [SOCKS, SNI, AEMP, GATEWAY], "renegotiation"),
    ("stays-after-error", [SOCKS, AEMP], "data-in-handshake"),
    ("no-alert-in-tunnel", [SOCKS, AEMP], "spoilt-record"),
    ("stays-after-alert", [SOCKS, AEMP], "fatal-alert"),
    ("stays-after-close", [SOCKS, SNI, AEMP, GATEWAY], "close"),
    ("gives-up-after-cut", [SOCKS, AEMP], "reconnect"),
    ("one-at-a-time", [LISTENING, AEMP], "silent-cut"),
]
NEVER_TESTED = {"resumption", "authority-list", "long-padding", "alert-log"}
