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
_share = _PORTS


def take_share(index: int, count: int) -> None:
    """As one of `count` processes that start labs at once, pick only ports that none of the others will."""
    global _share
    _share = _PORTS[index % count :: count]


def free_address(host: str = "127.0.0.1") -> Address:
    """An address on `host` that is free for TCP and UDP, and that this process has not been given lately."""
    if len(_given) > len(_share) // 2:
        _given.clear()
    for _ in range(1000):
        address = Address(host, _random.choice(_share))
        if address.port not in _given and is_free(address):
            return address
    raise LinkError(f"found no free port on {host}")


def is_free(address: Address) -> bool:
    """Whether a server could listen there. If so, `free_address` will not give the port to another."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        with socket.socket(family) as stream, socket.socket(family, socket.SOCK_DGRAM) as datagrams:
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # As servers do, for a quick restart.
            stream.bind((address.host, address.port))
            datagrams.bind((address.host, address.port))
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            return False
        raise LinkError(
            f"cannot listen on {address.host}: {error.strerror}; is it an address of this machine?"
        ) from error
    _given.add(address.port)
    return True
