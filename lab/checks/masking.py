"""Keeping a device's credentials out of the evidence that a report passes on."""

import re

# An MQTT CONNECT up to its keep-alive. The client id, the will, the user name and the password follow.
_MQTT_CONNECT = re.compile(rb"(\x00\x04MQTT|\x00\x06MQIsdp).{4}", re.DOTALL)
_NAME = r"(?:authorization|cookie|passw|passphrase|pwd|secret|token|key|credential|session)[\w-]{0,40}"
_QUERY = r"(?<=[?&])[\w.-]{1,60}="
# A header or a JSON field to the end of its line, and any value in a URL's query.
_SECRET = rf"""(?i)({_NAME}["']?[:=] ?)([^\r\n]+)|({_QUERY})([^&\s]+)"""


def masked(data: bytes) -> bytes:
    """As many bytes, with `*` for each that may be a secret."""
    if connect := _MQTT_CONNECT.search(data):
        data = data[: connect.end()].ljust(len(data), b"*")
    return re.sub(_SECRET.encode(), lambda it: (it[1] or it[3]) + b"*" * len(it[2] or it[4]), data)
