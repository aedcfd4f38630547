"""Keeping a device's credentials out of the evidence that a report passes on."""

import re

# An MQTT CONNECT up to its keep-alive. The client id, the will, the user name and the password follow.
_MQTT_CONNECT = re.compile(rb"(\x00\x04MQTT|\x00\x06MQIsdp).{4}", re.DOTALL)
_HARMLESS_HEADERS = (
    "accept|accept-encoding|allow|connection|content-encoding|content-length|content-type|date|expect|host|"
    "transfer-encoding|upgrade"
)
_NAME = r"(?:auth|cookie|passw|passphrase|pwd|secret|token|key|credential|session)[\w-]{0,40}"
# In each, the first group stays and the second is masked.
_SECRETS = [
    re.compile(pattern.encode(), re.IGNORECASE)
    for pattern in (
        # A header, with the lines that continue it.
        rf"(?<![^\r\n])(?!(?:{_HARMLESS_HEADERS}):)([\w!#$%&'*+.^`|~-]+[ \t]*:[ \t]*)((?:[^\r\n]|\r?\n(?=[ \t]))+)",
        # A field of JSON or of a form, to the end of its line.
        rf"""({_NAME}["']? ?[:=] ?)([^\r\n]+)""",
        # In a URL: any value of the query, and the login.
        r"(?<=[?&])([\w.-]{1,60}=)([^&\s]+)",
        r"(://)([^/@\s]+)(?=@)",
    )
]


def masked(data: bytes) -> bytes:
    """As many bytes, with `*` for each that may be a secret."""
    shown = bytearray(data)
    if connect := _MQTT_CONNECT.search(data):
        shown[connect.end() :] = b"*" * (len(data) - connect.end())
    for secret in _SECRETS:
        for found in secret.finditer(data):
            shown[found.start(2) : found.end(2)] = re.sub(rb"[^\r\n]", b"*", found[2])
    return bytes(shown)
