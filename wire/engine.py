"""What a channel needs from the protocol that it runs. An engine takes bytes and returns bytes."""

from ..base.errors import SmgwkitError


class Engine:
    """Plain TCP, and the interface of the TLS and SOCKS engines.

    Nothing here raises for a peer's fault: the plain text before the fault is still returned, and `error` is set.
    """

    established = True
    peer_closed = False
    error: SmgwkitError | None = None
    # Whether the peer is expected to answer our `close`.
    closes_in_kind = False

    def receive(self, data: bytes) -> bytes:
        """Take bytes from the wire, and return the application data in them."""
        return data

    def send(self, plain: bytes) -> bytes:
        """Return the wire bytes for application data."""
        return plain

    def take_output(self) -> bytes:
        """Wire bytes of the protocol's own: handshake messages and alerts. Ask after every other call."""
        return b""

    def explain_cut(self) -> str:
        """What a close or reset at this point of the handshake may mean, or nothing."""
        return ""

    def close(self) -> None:
        """Begin, or answer, an orderly close."""
