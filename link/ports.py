"""Free ports for parts whose address must be known before they listen."""

import errno
import random
import socket

from ..base.address import Address
from ..base.errors import LinkError

# Below the ranges from which kernels pick source ports, so no outgoing connection takes one meanwhile.
_PORTS = range(10_000, 32_000)
_random = random.SystemRandom()
_given: set[int] = set()


def free_address(host: str = "127.0.0.1") -> Address:
    """An address on `host` that is free for TCP and UDP, and that this process has not been given lately."""
    if len(_given) > len(_PORTS) // 2:
        _given.clear()
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for _ in range(1000):
        port = _random.choice(_PORTS)
        if port in _given:
            continue
        try:
            with socket.socket(family) as stream, socket.socket(family, socket.SOCK_DGRAM) as datagrams:
                stream.bind((host, port))
                datagrams.bind((host, port))
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                continue
            raise LinkError(f"cannot listen on {host}: {error.strerror}; is it an address of this machine?") from error
        _given.add(port)
        return Address(host, port)
    raise LinkError(f"found no free port on {host}")
