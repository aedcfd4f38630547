"""Free ports for parts whose address must be known before they listen.

Until they listen, another process could pick the same port. So each picks only from blocks that it has claimed, by
keeping a UDP socket on the block's first port. The kernel ends a claim with its process.
"""

import atexit
import errno
import random
import socket
import threading
import time
from collections import deque
from collections.abc import Iterator

from ..base.address import Address
from ..base.errors import LinkError

_BLOCK_PORTS = 50
# Below the ranges from which kernels pick source ports, so no outgoing connection takes one meanwhile.
_BLOCK_STARTS = range(10_007, 32_000 - _BLOCK_PORTS, _BLOCK_PORTS)
_MAX_PORTS = len(_BLOCK_STARTS) * _BLOCK_PORTS
# A used-up block stays claimed until its parts have surely started.
_HELD_S = 60

_lock = threading.Lock()
_given: set[int] = set()
_claims: deque[tuple[socket.socket, float]] = deque()  # Each with the time of its last use.
_unused: Iterator[int] = iter(())


def free_address(host: str = "127.0.0.1") -> Address:
    """An address on `host` that is free for TCP and UDP, and that no smgwkit process has been given lately."""
    global _unused
    with _lock:
        if len(_given) > _MAX_PORTS // 2:
            _given.clear()
        for _ in _BLOCK_STARTS:
            for port in _unused:
                if port not in _given and is_free(address := Address(host, port)):
                    return address
            _unused = _claim_block()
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


def _claim_block() -> Iterator[int]:
    now_s = time.monotonic()
    if _claims:
        _claims[-1] = _claims[-1][0], now_s
    while _claims and now_s - _claims[0][1] > _HELD_S:
        _claims.popleft()[0].close()
    claim, starts = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), list(_BLOCK_STARTS)
    random.SystemRandom().shuffle(starts)
    for start in starts:
        try:
            claim.bind(("127.0.0.1", start))
        except OSError:
            continue
        _claims.append((claim, now_s))
        return iter(range(start + 1, start + _BLOCK_PORTS))
    claim.close()
    # With every block claimed, a small chance of a clash is better than no port.
    return reversed(range(starts[0] + 1, starts[0] + _BLOCK_PORTS))


@atexit.register
def _release_all() -> None:  # pyright: ignore[reportUnusedFunction]
    while _claims:
        _claims.pop()[0].close()
