"""Flaws in SOCKS, its frames and the data path."""

from .roles import GATEWAY, SOCKS

FLAWS = [
    ("socks-4", [SOCKS], "socks-greeting handshake"),
    ("draft-method", [SOCKS, GATEWAY], "socks-method"),
    ("any-method", [SOCKS], "socks-other-method"),
    ("plain-socks", [GATEWAY], "socks-other-method"),
    ("sub-authentication", [SOCKS, GATEWAY], "sub-authentication"),
    ("bind", [SOCKS], "connect-command"),
    ("bad-name", [SOCKS], "connect-name"),
    ("connect-in-state-2", [SOCKS], "connect-state"),
    ("connect-in-clear", [SOCKS], "connect-state handshake"),
    ("reads-bound-address", [SOCKS], "bound-address"),
    ("ignores-refusal", [SOCKS], "refusal"),
    ("asks-again", [SOCKS], "new-session"),
    ("stays-after-refusal", [SOCKS, GATEWAY], "refusal-close"),
    ("hasty", [SOCKS], "retry-delay"),
    ("slow", [SOCKS], "retry-delay"),
    ("fixed-delay", [SOCKS], "retry-delay"),
    ("no-profile", [GATEWAY], "connect"),
    ("any-case", [GATEWAY], "connect-name"),
    ("bind", [GATEWAY], "connect-only"),
    ("any-state", [GATEWAY], "connect-only"),
    ("any-name", [GATEWAY], "unknown-name"),
    ("wrong-reply", [GATEWAY], "reply-code"),
    ("no-reply", [GATEWAY], "refusal-close"),
    ("bound-address", [GATEWAY], "bound-address"),
    ("frame-version", [SOCKS, GATEWAY], "frames handshake"),
    ("data-in-state-1", [SOCKS, GATEWAY], "data-frames"),
    ("read-is-frame", [SOCKS, GATEWAY], "split-frames"),
    ("no-closing-frame", [SOCKS, GATEWAY], "close"),
    ("close-in-state-3", [SOCKS], "close alert-frames"),
    ("empty-close", [SOCKS, GATEWAY], "alert-frames"),
    ("alert-in-state-1", [SOCKS], "alert-frames"),
]
NEVER_TESTED = {"connect-address"}
