"""Flaws in certificates, and in how sessions end."""

from .roles import AEMP, GATEWAY, LISTENING, SNI, SOCKS
from .trusting_peer import TrustingPeer

PEER = TrustingPeer
_UNCHECKED = (
    "false-signature signature-hash bad-padding forged-certificate altered-certificate "
    "spoilt-record data-in-handshake record-overflow"
)
FLAWS = [
    ("expired-certificate", [SOCKS, AEMP], "own-certificate"),
    ("own-p-521 only-1.2", [SNI], "own-certificate own-certificate-profile"),
    ("long-lived", [SOCKS, LISTENING], "own-certificate-profile"),
    ("optional-certificate", [LISTENING, AEMP, GATEWAY], "no-certificate"),
    ("trusts-names", [SOCKS, SNI, LISTENING, GATEWAY], "forged-certificate altered-certificate"),
    ("trusts-names", [AEMP], "forged-certificate altered-certificate certificate-hash"),
    ("trusts-serial@1.2", [SOCKS, LISTENING], "forged-certificate altered-certificate"),
    ("trusts-self-signed@1.3", [SNI, AEMP], "forged-certificate"),
    ("trusts-issued@1.2", [SOCKS, AEMP], "forged-certificate"),
    ("trusts-any-in-chain", [SNI], "forged-certificate"),
    ("trusts-key", [SOCKS, LISTENING, AEMP], "altered-certificate"),
    ("sha-224", [SNI, LISTENING], "signature-hash"),
    ("gullible", [SOCKS], _UNCHECKED),
    ("gullible", [LISTENING], f"{_UNCHECKED} no-certificate"),
    ("no-alert", [SOCKS, AEMP], "certificate-alert bad-padding"),
    ("no-alert@1.2", [SNI, GATEWAY], "certificate-alert bad-padding"),
    ("judges-late", [SNI, LISTENING], "certificate-alert"),
    ("trusts-any-root", [AEMP], "foreign-certificate forged-certificate"),
    ("ignores-expiry", [AEMP], "certificate-dates"),
    ("ignores-start", [AEMP], "certificate-dates"),
    ("ignores-usage", [AEMP], "certificate-usage sig-certificate"),
    ("ignores-purpose@1.3", [AEMP], "certificate-usage"),
    ("takes-sig", [AEMP], "sig-certificate"),
    ("ignores-role", [AEMP], "certificate-role"),
    ("takes-gwa", [AEMP], "certificate-role"),
    ("takes-p-521@1.3", [AEMP], "certificate-curve"),
    ("takes-sha-1@1.2", [AEMP], "certificate-hash"),
    ("takes-sha-224@1.3", [AEMP], "certificate-hash"),
    ("ignores-crl", [AEMP], "revoked-certificate"),
    ("renegotiates", [SOCKS, SNI, AEMP, GATEWAY], "renegotiation"),
    ("renegotiates only-legacy", [SOCKS, LISTENING], "renegotiation"),
    ("resumes", [SOCKS, SNI], "resumption"),
    ("resumes strict no-alert", [SNI], "resumption certificate-alert bad-padding"),
    ("resumes psk-alone strict", [SNI, AEMP], "resumption-modes"),
    ("resumes early-data strict", [SOCKS, GATEWAY], "resumption-modes"),
    ("resumes long-tickets", [AEMP, GATEWAY], "session-lifetime"),
    ("stays-after-error", [SOCKS], "data-in-handshake spoilt-record record-overflow"),
    ("stays-after-error", [AEMP], "data-in-handshake spoilt-record record-overflow fatal-alert"),
    ("skips-early-data", [SNI, AEMP], "data-in-handshake"),
    ("no-alert-in-tunnel", [SOCKS, AEMP], "spoilt-record record-overflow"),
    ("no-alert-in-tunnel@CBC", [SNI], "spoilt-record record-overflow"),
    ("no-alert-in-tunnel@1.3", [LISTENING], "spoilt-record"),
    ("short-padding", [SOCKS, AEMP], "long-padding"),
    ("short-data-padding", [SNI, LISTENING], "long-padding"),
    ("no-room-for-padding", [SOCKS, AEMP], "long-padding record-overflow"),
    ("small-buffer", [SOCKS, LISTENING], "record-overflow"),
    ("stays-after-alert", [SOCKS, AEMP], "fatal-alert"),
    ("stays-after-alert@1.2", [SNI], "fatal-alert"),
    ("talks-on@1.3", [SNI, AEMP], "fatal-alert"),
    ("stays-after-close", [SOCKS, SNI, AEMP, GATEWAY], "close"),
    ("stays-after-close@1.2", [SNI, GATEWAY], "close"),
    ("half-closes", [SOCKS], "close close-first"),
    ("half-closes", [SNI, AEMP], "close"),
    ("closes-late@1.2", [SOCKS], "close"),
    ("no-closing-frame@1.2", [SNI, AEMP], "close-notify"),
    ("waits-for-answer", [SOCKS, GATEWAY], "close-first"),
    ("leaves waits-for-answer@1.3", [SNI, LISTENING], "close-first"),
    ("alert-in-state-1@1.2", [SOCKS, GATEWAY], "alert-frames"),
    ("gives-up-after-cut", [SOCKS, AEMP], "reconnect"),
    ("one-at-a-time", [LISTENING, AEMP], "silent-cut"),
]
NEVER_TESTED = {"alert-log"}
# tests/lab/checks/test_trust.py tells the checks what the peer trusts.
PROVED_ELSEWHERE = {"authority-list", "authority-list-1.2", "gateway-curves", "gateway-sm-pki", "sm-pki-match"}
NEEDS_MORE = PROVED_ELSEWHERE | {"resumption", "close-first"}
