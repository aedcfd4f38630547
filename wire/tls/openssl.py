"""Every use of pyOpenSSL's private bindings, which is why pyproject.toml bounds its version tightly.

Its public API cannot set a list of curves or of signature algorithms, nor choose the alert for a refused
certificate, and it raises an exception for each drained buffer, which would cost more than the encryption.
"""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

from cryptography import x509
from OpenSSL import SSL, _util  # pyright: ignore[reportPrivateUsage]

_lib: Any = _util.lib
_ffi: Any = _util.ffi
_NULL: Any = _ffi.NULL
_SCRATCH_BYTES = 1 << 19
_RECORD_BYTES = 1 << 14
# OpenSSL's error code for the peer's alert 0: ERR_LIB_SSL, and SSL_AD_REASON_OFFSET.
_FIRST_ALERT_ERROR = (20 << 23) + 1000

# Given the peer's chain, leaf first, a judge returns 0 or the X509_V_ERR code that selects the alert.
Judge = Callable[[list[x509.Certificate]], int]
_CERTIFICATE_REJECTED = 28


class _ThreadState(threading.local):
    def __init__(self) -> None:
        self.scratch: Any = _ffi.new("char[]", _SCRATCH_BYTES)
        self.judge: Judge | None = None
        self.chain: dict[int, x509.Certificate] = {}


_thread = _ThreadState()


def _to_certificate(pointer: Any) -> x509.Certificate:
    buffer = _ffi.gc(_lib.BIO_new(_lib.BIO_s_mem()), _lib.BIO_free)
    _lib.i2d_X509_bio(buffer, pointer)
    start = _ffi.new("char**")
    size = _lib.BIO_get_mem_data(buffer, start)
    return x509.load_der_x509_certificate(_ffi.unpack(start[0], size))


def _verify(ok: int, store: Any) -> int:
    """OpenSSL calls this for each of its own objections, and last of all for the leaf with `ok` set."""
    depth: int = _lib.X509_STORE_CTX_get_error_depth(store)
    try:
        if depth not in _thread.chain:
            _thread.chain[depth] = _to_certificate(_lib.X509_STORE_CTX_get_current_cert(store))
    except (ValueError, x509.InvalidVersion):
        code = _CERTIFICATE_REJECTED
    else:
        last_call = ok and depth == 0
        code = _thread.judge([each for _, each in sorted(_thread.chain.items())]) if last_call and _thread.judge else 0
    _lib.X509_STORE_CTX_set_error(store, code)
    return int(code == 0)


_verify_callback = _ffi.callback("int (*)(int, X509_STORE_CTX *)", _verify, error=0)


def configure(context: SSL.Context, groups: str, signature_algorithms: str, verify_mode: int) -> None:
    pointer = _private(context)._context
    if not _lib.SSL_CTX_set1_curves_list(pointer, groups.encode()):
        raise ValueError(f"OpenSSL does not know the groups {groups}: {_drain_errors()}")
    if not _lib.SSL_CTX_set1_sigalgs_list(pointer, signature_algorithms.encode()):
        raise ValueError(f"OpenSSL does not know the algorithms {signature_algorithms}: {_drain_errors()}")
    _lib.SSL_CTX_clear_mode(pointer, _lib.SSL_MODE_ENABLE_PARTIAL_WRITE)
    _lib.SSL_CTX_set_verify(pointer, verify_mode, _verify_callback)


def add_hello_extension(context: SSL.Context, kind: int, content: bytes) -> None:
    """Put an extension into each ClientHello. The bindings reach no other message."""
    pointer = _private(context)._context
    if not _lib.SSL_CTX_add_client_custom_ext(pointer, kind, _supplier(content), _NULL, _NULL, _NULL, _NULL):
        raise ValueError(f"OpenSSL does not let us send the extension {kind}")


@cache  # OpenSSL keeps only a pointer to the callback.
def _supplier(content: bytes) -> Any:
    buffer = _ffi.new("unsigned char[]", content)

    def supply(_ssl: Any, _kind: int, start: Any, size: Any, _alert: Any, _argument: Any) -> int:
        start[0], size[0] = buffer, len(content)
        return 1

    return _ffi.callback("int (*)(SSL *, unsigned int, const unsigned char **, size_t *, int *, void *)", supply)


def _private(wrapper: object) -> Any:
    return wrapper


def _drain_errors() -> str:
    reasons: list[str] = []
    while code := _lib.ERR_get_error():
        reason = _lib.ERR_reason_error_string(code)
        unnamed = f"alert {alert}" if 0 <= (alert := code - _FIRST_ALERT_ERROR) < 256 else f"error {code:#x}"
        reasons.append(_ffi.string(reason).decode() if reason else unnamed)
    return "; ".join(dict.fromkeys(reasons))


class Session:
    """One OpenSSL connection on memory buffers. A fault ends up in `failure`, in OpenSSL's words."""

    __slots__ = ("_incoming", "_outgoing", "_ssl", "close_notified", "connection", "failure")

    source = "OpenSSL"

    def __init__(self, context: SSL.Context, *, server: bool, server_name: str | None = None) -> None:
        self.connection = SSL.Connection(context)
        self._ssl = _private(self.connection)._ssl
        self._incoming = _private(self.connection)._into_ssl
        self._outgoing = _private(self.connection)._from_ssl
        self.failure: str | None = None
        self.close_notified = False
        if server:
            self.connection.set_accept_state()
            return
        self.connection.set_connect_state()
        if server_name:
            self.connection.set_tlsext_host_name(server_name.encode())

    @property
    def has_server_hello(self) -> bool:
        return any(self.connection.server_random() or b"")

    def agreed(self) -> tuple[str, str, str]:
        """The version, the suite and the group."""
        connection = self.connection
        version = connection.get_protocol_version_name()
        return version, connection.get_cipher_name() or "", connection.get_group_name() or ""

    def feed(self, data: bytes) -> None:
        _lib.BIO_write(self._incoming, data, len(data))

    def handshake(self, judge: Judge) -> bool:
        """Go as far as the bytes fed allow, and say whether the handshake is complete."""
        _thread.judge = judge
        try:
            _lib.ERR_clear_error()
            result = _lib.SSL_do_handshake(self._ssl)
        finally:
            _thread.judge, _thread.chain = None, {}
        if result != 1:
            self._note_outcome(result)
        return result == 1

    def read(self) -> bytes:
        """All the plain text that the bytes fed hold."""
        scratch, ssl, filled = _thread.scratch, self._ssl, 0
        while (count := _lib.SSL_read(ssl, scratch + filled, _SCRATCH_BYTES - filled)) > 0:
            filled += count
            if filled == _SCRATCH_BYTES:
                return _ffi.unpack(scratch, filled) + self.read()
            # OpenSSL does not read ahead, and asking the buffer is much cheaper than a read that finds nothing.
            if not _lib.BIO_get_mem_data(self._incoming, _NULL):
                break
        else:
            self._note_outcome(count)
        return _ffi.unpack(scratch, filled)

    def decrypt(self, data: bytes) -> bytes:
        """`feed` and `read`, once all that was fed before has been read."""
        if len(data) <= _RECORD_BYTES:
            _lib.BIO_write(self._incoming, data, len(data))
            return self.read()
        # OpenSSL's buffers never shrink, so it reads bulk data where that lies.
        borrowed = _ffi.from_buffer(data)
        self._read_from(_lib.BIO_new_mem_buf(borrowed, len(data)))
        try:
            return self.read()
        finally:
            self._read_from(_lib.BIO_new(_lib.BIO_s_mem()))

    def encrypt(self, plain: bytes) -> bytes:
        """The records for this plain text. They are taken one by one, which keeps OpenSSL's buffer small."""
        if len(plain) <= _RECORD_BYTES:
            if (result := _lib.SSL_write(self._ssl, plain, len(plain))) <= 0:
                self._note_outcome(result)
            return self.take_output()
        scratch, start, filled = _thread.scratch, _ffi.from_buffer(plain), 0
        batches: list[bytes] = []
        for at in range(0, len(plain), _RECORD_BYTES):
            if (result := _lib.SSL_write(self._ssl, start + at, min(_RECORD_BYTES, len(plain) - at))) <= 0:
                self._note_outcome(result)
                break
            filled += max(0, _lib.BIO_read(self._outgoing, scratch + filled, _SCRATCH_BYTES - filled))
            if filled > _SCRATCH_BYTES - 2 * _RECORD_BYTES:
                batches.append(_ffi.unpack(scratch, filled))
                filled = 0
        batches.append(_ffi.unpack(scratch, filled))
        return b"".join(batches) + self.take_output()

    def shutdown(self) -> None:
        _lib.SSL_shutdown(self._ssl)
        _lib.ERR_clear_error()

    def take_output(self) -> bytes:
        scratch = _thread.scratch
        count = _lib.BIO_read(self._outgoing, scratch, _SCRATCH_BYTES)
        if count <= 0:
            return b""
        output = _ffi.unpack(scratch, count)
        return output + self.take_output() if count == _SCRATCH_BYTES else output

    def _read_from(self, buffer: Any) -> None:
        """Replace the buffer of incoming bytes. OpenSSL frees the old one."""
        if not buffer:
            raise MemoryError
        _lib.BIO_set_mem_eof_return(buffer, -1)  # An empty buffer means "wait", not the end of the stream.
        _lib.SSL_set_bio(self._ssl, buffer, self._outgoing)
        self._incoming = _private(self.connection)._into_ssl = buffer

    def _note_outcome(self, result: int) -> None:
        outcome = _lib.SSL_get_error(self._ssl, result)
        if outcome == _lib.SSL_ERROR_ZERO_RETURN:
            self.close_notified = True
        elif outcome != _lib.SSL_ERROR_WANT_READ:
            self.failure = _drain_errors() or f"OpenSSL status {outcome}"
