"""More flaws for the peers: in whom they trust, how they take records, how they resume, and how they close.

A flaw that ends in @1.2, @1.3 or @CBC shows only in such a connection.
"""

import asyncio
from contextlib import suppress

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from OpenSSL import SSL, _util

from smgwkit.lab.checks.examining.terms import Role
from smgwkit.lab.checks.scripted.engine import ScriptedEngine
from smgwkit.lab.checks.scripted.script import Script
from smgwkit.pki.describe import common_name_of, curve_of, extension_of
from smgwkit.pki.encoding import load_certificates
from smgwkit.wire.dissection import RecordReader
from smgwkit.wire.tls.engine import TlsContext
from support.flawed_peers import Ended, FlawedPeer

_OP_LEGACY_SERVER_CONNECT, _OP_ALLOW_NO_DHE_KEX, _OP_UNSAFE_RENEGOTIATION = 0x4, 0x400, 0x40000
_RENEGOTIATION_INFO = b"\xff\1\0\1\0"
_UNSUPPORTED_EXTENSION_ALERT = b"\x15\3\3\0\2\2\x6e"


def _is_issued_by(certificate, issuer):
    with suppress(ValueError, InvalidSignature):
        certificate.verify_directly_issued_by(issuer)
        return True
    return False


class Gullible:
    """In the place of an OpenSSL connection, a TLS stack that checks neither signatures nor padding."""

    def __init__(self, peer):
        context = TlsContext(peer.identity, server=peer.role in Role.SERVER)
        self.engine, self.plain, self.output = ScriptedEngine(context, Script(), peer.identity, "aemp.lab"), b"", b""
        self.shutdown = self.engine.close

    def bio_write(self, data):
        self.plain += self.engine.receive(data)

    def bio_read(self, _size):
        output, self.output = self.output + self.engine.take_output(), b""
        return self._unless_missing(output)

    def do_handshake(self):
        self._unless_missing(self.engine.established)

    def recv(self, _size):
        if self.engine.peer_closed:
            raise SSL.ZeroReturnError
        plain, self.plain = self.plain, b""
        return self._unless_missing(plain)

    def sendall(self, plain):
        self.output += self.engine.send(plain)

    def get_peer_certificate(self, **_options):
        return self.engine.peer_chain[0] if self.engine.peer_chain else None

    def _unless_missing(self, result):
        if self.engine.error:
            raise Ended
        if not result:
            raise SSL.WantReadError
        return result


class TrustingPeer(FlawedPeer):
    traits = ()
    session = None

    def has(self, flaw):
        return flaw in self.flaws or any(f"{flaw}@{trait}" in self.flaws for trait in self.traits)

    def _make_context(self):
        if self.has("long-lived"):
            end = self.clock.now().replace(year=2060)
            self.identity = self.pki.issue("cls", "old", not_after=end, save=False, now=self.clock.now())
        if self.has("own-p-521"):
            self.identity = self.pki.issue("cls", "odd", broken="wrong-curve", save=False, now=self.clock.now())
        context = super()._make_context()
        if self.has("resumes"):
            context.set_session_id(b"peer")
            context.set_session_cache_mode(SSL.SESS_CACHE_BOTH)
            context.set_timeout(49 * 3600 if self.has("long-tickets") else 48 * 3600)
        if self.has("early-data"):
            _util.lib.SSL_CTX_set_max_early_data(context._context, 1024)
        if self.has("sha-224"):
            _util.lib.SSL_CTX_set1_sigalgs_list(context._context, b"ECDSA+SHA256:ECDSA+SHA224")
        if self.has("only-legacy"):
            context.set_options(_OP_LEGACY_SERVER_CONNECT | _OP_UNSAFE_RENEGOTIATION)
        if self.has("psk-alone"):
            context.set_options(_OP_ALLOW_NO_DHE_KEX)
        for authority in self.listed():
            context.add_client_ca(authority)
        return context

    def listed(self):
        roots = [each for each in self.pki.trusted_certificates() if each.subject == each.issuer]
        return roots if self.has("lists-roots") else roots[:1] if self.has("lists-one-root") else []

    def alter_hello(self, record):
        """OpenSSL's bindings cannot name CAs in a ClientHello, so they are put in, and the handshake then fails."""
        if self.role in Role.SERVER or not (names := [each.subject.public_bytes() for each in self.listed()]):
            return record
        more = b""
        for code, prefix in ((3, b"\2"), (47, b"")):
            listed = b"".join(prefix + len(name).to_bytes(2) + name for name in names)
            more += code.to_bytes(2) + (len(listed) + 2).to_bytes(2) + len(listed).to_bytes(2) + listed
        at = 44 + record[43]
        at += 2 + int.from_bytes(record[at : at + 2]) + 2
        body = record[9:at] + (len(record) - at - 2 + len(more)).to_bytes(2) + record[at + 2 :] + more
        return record[:3] + (len(body) + 4).to_bytes(2) + b"\1" + len(body).to_bytes(3) + body

    def _verify(self, connection, certificate, *rest):
        self.traits = (connection.get_protocol_version_name()[4:],)
        if self.has("trusts-any-in-chain"):
            return self.pinned in connection.get_peer_cert_chain(as_cryptography=True)
        return super()._verify(connection, certificate, *rest)

    def trusts(self, certificate, chain_depth):
        own = self.pki.identity("gateway", "tls") if self.role is Role.AEMP else None
        pinned = own.certificate if own else self.pinned
        if self.has("pins"):
            return certificate == pinned
        if self.has("told"):
            return self._trusts_variant(certificate)
        is_ours = own and certificate.issuer == pinned.issuer and certificate.serial_number != pinned.serial_number
        purposes = list(extension_of(certificate, x509.ExtendedKeyUsage) or ())
        reasons = {
            "trusts-self-signed": _is_issued_by(certificate, certificate),
            "trusts-issued": _is_issued_by(certificate, pinned),
            "trusts-key": certificate.public_key() == pinned.public_key(),
            "trusts-serial": (certificate.issuer, certificate.serial_number) == (pinned.issuer, pinned.serial_number),
            "ignores-purpose": is_ours and len(purposes) == 1,
            "takes-sig": is_ours and not purposes,
            "takes-gwa": is_ours and common_name_of(certificate).endswith(".GWA"),
            "takes-p-521": is_ours and curve_of(certificate) == "secp521r1",
            "takes-sha-1": is_ours and certificate.signature_hash_algorithm.name == "sha1",
            "takes-sha-224": is_ours and certificate.signature_hash_algorithm.name == "sha224",
        }
        return any(holds and self.has(flaw) for flaw, holds in reasons.items()) or super().trusts(
            certificate, chain_depth
        )

    def _trusts_variant(self, certificate):
        from_sm_pki = certificate.issuer != certificate.subject
        if self.has("no-brainpool-512") and curve_of(certificate) == "brainpoolP512r1":
            return False
        if from_sm_pki and self.has("wants-server-auth") and certificate != self.pki.identity("gateway").certificate:
            return False
        if from_sm_pki and self.has("trusts-the-ca"):
            return self._trusts_wan(certificate)
        return certificate in load_certificates(self.pki.folder / "gateway/variants/all.crt")

    async def _shake_hands(self, line):
        if self.has("gullible"):
            line.tls = Gullible(self)
            await super()._shake_hands(line)
            return
        self.traits, tls = (), line.tls
        self._sift_records(line)
        self._spoil_closing(line)
        if self.has("resumes") and self.role in Role.CLIENT and self.session:
            tls.set_session(self.session)
            if self.has("early-data") and _util.lib.SSL_SESSION_get_max_early_data(self.session._session):
                _util.lib.SSL_write_early_data(tls._ssl, b"hello", 5, _util.ffi.new("size_t *"))
        await super()._shake_hands(line)
        suite = tls.get_cipher_name()
        self.traits = (tls.get_protocol_version_name()[4:], "GCM" if "GCM" in suite else "CBC")

    def _sift_records(self, line):
        tls, reader, feed, seen = line.tls, RecordReader(), line.tls.bio_write, []

        def sift(data):
            for record in reader.feed(data):
                kind, is_finished = record[0], seen[-1:] == [20] and record[0] == 22
                if kind == 23 and self.has("skips-early-data") and 20 not in seen:
                    continue
                if is_finished and self.has("short-padding") and len(record) > 300:
                    raise Ended
                if kind == 23 and self.has("short-data-padding") and "CBC" in self.traits and 300 < len(record) < 400:
                    continue  # The size of a short message with long padding.
                if self.has("no-room-for-padding") and len(record) > 16_500:
                    raise Ended
                if self.has("small-buffer") and len(record) > 17_000:
                    raise Ended
                if not seen and self.has("only-legacy") and _RENEGOTIATION_INFO in record:
                    tls.set_options(SSL.OP_NO_RENEGOTIATION)
                if not seen and self.has("strict") and record[43] and record.endswith(bytes(4)):
                    line.write(4, b"" if self.has("no-alert") else _UNSUPPORTED_EXTENSION_ALERT)
                    raise Ended
                seen.append(kind)
                feed(record)

        tls.bio_write = sift

    def _spoil_closing(self, line):
        writer, close, receive = line.writer, line.writer.close, line.receive

        async def close_later():
            with suppress(OSError):
                if self.has("half-closes") or self.has("lingers"):
                    writer.write_eof()
                for _ in range(8 * self.has("talks-on")):
                    if writer.is_closing():
                        break
                    line.write(3, b"\x17\3\3\0\x40" + bytes(64))
                    await self.clock.sleep(1)
                if self.has("lingers") or self.has("closes-late"):
                    await self.clock.sleep(8)
                elif not self.has("talks-on"):
                    await line.linger()
            close()

        def end():
            self.session = line.tls.get_session()
            waits = self.has("waits-for-answer") and line.tls.get_shutdown() == SSL.SENT_SHUTDOWN
            if self.is_running and (waits or any(map(self.has, ("half-closes", "lingers", "talks-on", "closes-late")))):
                self.spawn(close_later())
            else:
                close()

        async def receive_or_leave():
            if (plain := await receive()).startswith(b"\xff") and self.has("leaves"):
                line.say_goodbye()
                raise Ended
            return plain

        self.cleanup.callback(close)
        writer.close, line.receive = end, receive_or_leave

    @property
    def is_running(self):
        return not asyncio.current_task().cancelling()
