"""GnuTLS as one end of a socket pair. Its own server program cannot be bound to the loopback address."""

import ctypes
import ctypes.util
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from .peers import unavailable

_SERVER, _CLIENT, _CERTIFICATE, _PEM, _REQUIRE = 1, 2, 1, 1, 2


class GnuTls:
    """A session. A method is the C function of that name: `peer.handshake()` is `gnutls_handshake(session)`."""

    def __init__(self, sock, stem, priority, server):
        self._library = library = ctypes.CDLL(ctypes.util.find_library("gnutls") or unavailable("GnuTLS is missing"))
        self._session, self._credentials = ctypes.c_void_p(), ctypes.c_void_p()
        library.gnutls_certificate_allocate_credentials(ctypes.byref(self._credentials))
        files = f"{stem}.crt".encode(), f"{stem}.key".encode()
        assert library.gnutls_certificate_set_x509_key_file(self._credentials, *files, _PEM) == 0
        library.gnutls_init(ctypes.byref(self._session), _SERVER if server else _CLIENT)
        assert self.priority_set_direct(priority.encode(), None) == 0
        self.credentials_set(_CERTIFICATE, self._credentials)
        self.certificate_server_set_request(_REQUIRE)
        self.transport_set_int2(sock.fileno(), sock.fileno())

    def __getattr__(self, name):
        return lambda *arguments: getattr(self._library, f"gnutls_{name}")(self._session, *arguments)

    def echo(self):
        buffer = ctypes.create_string_buffer(1 << 14)
        count = self.record_recv(buffer, ctypes.c_size_t(len(buffer)))
        return count if count <= 0 else self.record_send(buffer, ctypes.c_size_t(count))

    def free(self):
        self.deinit()
        self._library.gnutls_certificate_free_credentials(self._credentials)


@contextmanager
def gnutls_peer(stem, priority, script, *, server):
    """Run `script(peer)` in a thread. Gives our end of the sockets, and the script's future."""
    ours, theirs = socket.socketpair()
    ours.settimeout(60)

    def run():
        peer = GnuTls(theirs, stem, priority, server)
        try:
            return script(peer)
        finally:
            peer.free()
            theirs.shutdown(socket.SHUT_WR)

    with theirs, ThreadPoolExecutor(1) as pool, ours:
        yield ours, pool.submit(run)


def pump(engine, sock, until):
    """Run an engine on a blocking socket until `until(plain)`, an error or the end. Return the plain text."""
    plain = b""
    while True:
        if output := engine.take_output():
            sock.sendall(output)
        if until(plain) or engine.error or not (data := sock.recv(1 << 16)):
            return plain
        plain += engine.receive(data)
