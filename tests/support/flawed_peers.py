"""A CLS, an aEMP and a gateway that conform, except for the flaws named. They use none of our engines."""

import asyncio
import random
from contextlib import suppress
from dataclasses import replace

from OpenSSL import SSL, crypto

from smgwkit.base.address import Address
from smgwkit.lab.checks.examining.terms import Role
from smgwkit.link.service import Service
from smgwkit.pki.verify import CertificateRejected
from smgwkit.wire.tls import openssl
from smgwkit.wire.tls.policy import CONFORMANT, CURVES, SIGNATURE_ALGORITHMS, SUITES

_OP_NO_EXTENDED_MASTER_SECRET, _OP_NO_ENCRYPT_THEN_MAC = 0x1, 0x80000


def _without(names, unwanted):
    return tuple(name for name in names if name != unwanted)


_POLICIES = {
    "only-1.2": {"versions": ("1.2",)},
    "only-1.3": {"versions": ("1.3",)},
    "old-versions": {"versions": ("1.1", "1.2", "1.3"), "suites": (*SUITES, "ECDHE-ECDSA-AES128-SHA", "@SECLEVEL=0")},
    "no-cbc": {"suites": _without(SUITES, "ECDHE-ECDSA-AES128-SHA256")},
    "no-ccm": {"suites": _without(SUITES, "TLS_AES_128_CCM_SHA256")},
    "chacha-1.2": {"suites": (*SUITES, "ECDHE-ECDSA-CHACHA20-POLY1305")},
    "chacha-1.3": {"suites": (*SUITES, "TLS_CHACHA20_POLY1305_SHA256")},
    "no-brainpool-384": {"curves": _without(CURVES, "brainpoolP384r1")},
    "no-brainpool-512": {"curves": _without(CURVES, "brainpoolP512r1")},
    "x25519": {"curves": (*CURVES, "X25519")},
    "small-curves-first": {"curves": CURVES[::-1]},
}
_IGNORED_REJECTIONS = {
    "ignores-expiry": "expired",
    "ignores-start": "not-yet-valid",
    "ignores-usage": "wrong-use",
    "ignores-role": "wrong-role",
    "ignores-crl": "revoked",
}


class Ended(Exception):
    pass


class Line:
    """TLS on a stream, in frames or bare."""

    def __init__(self, peer, reader, writer):
        self.peer, self.has, self.reader, self.writer = peer, peer.has, reader, writer
        self.framed = peer.role in Role.FRAMED
        self.tls = SSL.Connection(peer.context)
        self.state = None
        self.first_flight = True
        self.unread = b""

    def push(self, state):
        with suppress(SSL.WantReadError):
            data = self.tls.bio_read(1 << 19)
            if self.first_flight:
                data, self.first_flight = self.peer.alter_hello(data), False
            self.write(state, data)

    def write(self, state, data):
        for at in range(0, len(data) or 1, 0xFFFF):
            content = data[at : at + 0xFFFF]
            self.writer.write(self.header(state, len(content)) + content if self.framed else content)

    def header(self, state, length):
        return bytes([2 if self.has("frame-version") else 1, state]) + length.to_bytes(2)

    async def read_frame(self):
        header = await self.reader.readexactly(4)
        return header[1], await self.reader.readexactly(int.from_bytes(header[2:]))

    async def pull(self):
        if not self.framed:
            data = await self.reader.read(1 << 16)
        else:
            self.state, data = await self.read_frame()
            if not data and self.state != 4:
                return
        if not data:
            raise Ended
        self.tls.bio_write(data)

    async def call(self, operation, *arguments):
        while True:
            try:
                result = operation(*arguments)
            except SSL.WantReadError:
                self.push(1)
                await self.pull()
            else:
                self.push(1)
                return result

    async def receive(self):
        data, self.unread = self.unread, b""
        return data or await self.call(self.tls.recv, 1 << 16)

    async def take(self, count):
        while len(self.unread) < count:
            self.unread += await self.call(self.tls.recv, 1 << 16)
        data, self.unread = self.unread[:count], self.unread[count:]
        return data

    async def take_socks_message(self, begun=b""):
        head = begun + await self.take(5 - len(begun))
        return head + await self.take({1: 5, 4: 17}.get(head[3], head[4] + 2))

    def send(self, state, plain):
        self.tls.sendall(plain)
        self.push(state)

    def say_goodbye(self):
        if self.has("empty-close"):
            self.write(4, b"")
        elif not self.has("no-closing-frame"):
            self.tls.shutdown()
            self.push(3 if self.has("close-in-state-3") else 4)

    async def linger(self):
        while await self.reader.read(1 << 16):
            pass


class FlawedPeer(Service):
    """Its application says hello, except as an aEMP, and then echoes."""

    line_kind = Line

    def __init__(self, role, pki, clock, flaws=(), address=None):
        super().__init__()
        self.role, self.pki, self.clock, self.flaws, self.address = role, pki, clock, set(flaws), address
        self.rng = random.Random(1)
        self.store = pki.trust_store()
        self.open_tunnels = 0
        self.was_cut = False
        party, partner = ("gateway", "cls") if role in Role.GATEWAY else ("cls", "gateway")
        self.pinned = pki.identity(partner, "han").certificate
        self.identity = pki.identity("aemp", "tls") if role is Role.AEMP else pki.identity(party, "han")
        if self.has("expired-certificate"):
            holder = "emt" if role is Role.AEMP else "cls"
            self.identity = pki.issue(holder, "old", broken="expired", save=False, now=clock.now())
        self.context = self._make_context()

    def has(self, flaw):
        return flaw in self.flaws

    def _make_context(self):
        policy, context = CONFORMANT, SSL.Context(SSL.TLS_METHOD)
        for flaw in self.flaws & _POLICIES.keys():
            policy = replace(policy, **_POLICIES[flaw])
        codes = {"1.1": SSL.TLS1_1_VERSION, "1.2": SSL.TLS1_2_VERSION, "1.3": SSL.TLS1_3_VERSION}
        context.set_min_proto_version(codes[policy.versions[0]])
        context.set_max_proto_version(codes[policy.versions[-1]])
        context.set_cipher_list(":".join(each for each in policy.suites if "TLS_" not in each).encode())
        context.set_tls13_ciphersuites(":".join(each for each in policy.suites if "TLS_" in each).encode())
        signatures = [*SIGNATURE_ALGORITHMS, *["rsa_pss_rsae_sha256"] * self.has("rsa")]
        signatures = _without(signatures, "ecdsa_secp521r1_sha512" * self.has("no-sha-512"))
        groups = policy.group_list(server=self.role in Role.SERVER)
        openssl.configure(context, groups, ":".join(signatures), 0)
        required = 0 if self.has("optional-certificate") else SSL.VERIFY_FAIL_IF_NO_PEER_CERT
        context.set_verify(SSL.VERIFY_PEER | required, self._verify)
        allow_client_renegotiation = 0x100
        context.set_options(allow_client_renegotiation if self.has("renegotiates") else SSL.OP_NO_RENEGOTIATION)
        context.set_options(SSL.OP_NO_TICKET | _OP_NO_ENCRYPT_THEN_MAC * self.has("no-etm"))
        context.set_options(_OP_NO_EXTENDED_MASTER_SECRET * self.has("no-ems"))
        context.set_options(SSL.OP_CIPHER_SERVER_PREFERENCE * self.has("own-preference"))
        context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
        context.use_certificate(self.identity.certificate)
        context.use_privatekey(self.identity.key)
        for issuer in self.identity.chain:
            context.add_extra_chain_cert(issuer)
        return context

    def _verify(self, connection, certificate: crypto.X509, _error, depth, _ok):
        if self.has("fails-in-1.3") and connection.get_protocol_version_name() == "TLSv1.3":
            return False
        if depth:
            connection.set_app_data(max(depth, connection.get_app_data() or 0))
            return True
        return self.has("judges-late") or self.trusts(certificate.to_cryptography(), connection.get_app_data())

    def trusts(self, certificate, chain_depth):
        if self.has("trusts-names") and certificate.subject in (self.pinned.subject, self._wan_subject()):
            return certificate.subject == self.pinned.subject or self._trusts_wan(certificate, "bad-chain")
        if self.role is not Role.AEMP:
            return certificate == self.pinned
        if self.has("trusts-any-root") and chain_depth == 2:
            return True
        return self._trusts_wan(certificate, *(_IGNORED_REJECTIONS.get(flaw) for flaw in self.flaws))

    def _wan_subject(self):
        return self.pki.identity("gateway", "tls").certificate.subject

    def _trusts_wan(self, certificate, *ignored):
        try:
            self.store.verify([certificate], self.clock.now(), role="gateway", use="tls")
        except CertificateRejected as rejection:
            return rejection.reason in ignored
        return True

    def alter_hello(self, record):
        """OpenSSL cannot do these, so the bytes are changed, and the handshake then fails."""
        if self.has("time-in-hello"):
            return record[:11] + int(self.clock.now().timestamp()).to_bytes(4) + record[15:]
        for flaw, extension in (("truncated-hmac", b"\0\x04"), ("early-data", b"\0\x2a")):
            if self.has(flaw):  # In the place of renegotiation_info.
                return record.replace(b"\xff\1\0\1\0", extension + b"\0\1\0")
        return record

    async def start(self):
        if self.role in Role.CLIENT:
            self.spawn(self._redial())
            return
        server = await asyncio.start_server(lambda *ends: self.spawn(self._converse(*ends)), "127.0.0.1", 0)
        self.cleanup.callback(server.close)
        self.address = Address(*server.sockets[0].getsockname())

    async def _redial(self):
        while True:
            with suppress(OSError):
                await self._converse(*await asyncio.open_connection(self.address.host, self.address.port))
            if self.was_cut and self.has("gives-up-after-cut"):
                return
            await self.clock.sleep(self._delay_s())

    def _delay_s(self):
        return self.rng.uniform(5, 60)

    async def _converse(self, reader, writer):
        line, in_tunnel = self.line_kind(self, reader, writer), False
        try:
            if (self.has("one-at-a-time") and self.open_tunnels) or (self.was_cut and self.has("gives-up-after-cut")):
                return
            if not await (self._open_as_client if self.role in Role.CLIENT else self._open_as_server)(line):
                return
            in_tunnel = True
            self.open_tunnels += 1
            await self._serve(line)
        except SSL.ZeroReturnError:
            line.say_goodbye()
            if self.has("stays-after-close"):
                await line.linger()
        except SSL.Error as error:
            if not self.has("no-alert-in-tunnel" if in_tunnel else "no-alert"):
                line.push(1 if self.has("alert-in-state-1") else 4)
            if self.has("stays-after-alert" if "alert" in str(error) else "stays-after-error"):
                await line.linger()
        except (Ended, OSError, asyncio.IncompleteReadError):
            self.was_cut |= in_tunnel
        finally:
            self.open_tunnels -= in_tunnel
            writer.close()

    async def _serve(self, line):
        if self.role is not Role.AEMP:
            line.send(1 if self.has("data-in-state-1") else 3, b"hello")
        while True:
            line.send(3, await line.receive())

    async def _shake_hands(self, line):
        await line.call(line.tls.do_handshake)
        certificate = line.tls.get_peer_certificate(as_cryptography=True)
        if self.has("judges-late") and (self.has("admits-nobody") or not self.trusts(certificate, 0)):
            line.say_goodbye()
            raise Ended

    async def _open_as_client(self, line):
        line.tls.set_connect_state()
        if not self.has("no-sni"):
            line.tls.set_tlsext_host_name(b"aemp lab" if self.has("bad-sni") else b"aemp.lab")
        if line.framed and not await self._offer_method(line):
            return False
        await self._shake_hands(line)
        return not line.framed or await self._request(line)

    async def _offer_method(self, line):
        method = b"\x86" if self.has("draft-method") else b"\6"
        line.writer.write(b"\5\1" + method)
        return await line.reader.readexactly(2) == b"\5" + method

    async def _request(self, line):
        if not self.has("no-options"):
            line.send(2, b"\1\1" if self.has("sub-authentication") else b"\0")
            await line.take((await line.take(1))[0])
        self._send_request(line, b"\5\1\0\3\x08aemp.lab\1\xbb")
        if await self._read_reply(line):
            return True
        line.say_goodbye()
        return False

    def _send_request(self, line, request):
        line.send(3, request)

    async def _read_reply(self, line):
        return (await line.take_socks_message())[:2] == b"\5\0"

    async def _open_as_server(self, line):
        line.tls.set_accept_state()
        if line.framed:
            method = await self._pick_method(line)
            line.writer.write(bytes([5, method]))
            if method not in (6, 0x86):
                return False
        await self._shake_hands(line)
        return not line.framed or await self._answer(line)

    async def _pick_method(self, line):
        version, count = await line.reader.readexactly(2)
        method = 0x86 if self.has("draft-method") else 6
        return method if method in await line.reader.readexactly(count) and version == 5 else 0xFF

    async def _answer(self, line):
        begun = await line.take(1)
        if line.state == 2 and self.has("no-options"):
            return False
        if line.state == 2:
            options = begun + await line.take(begun[0])
            line.send(2, options if self.has("sub-authentication") else b"\0")
            begun = b""
        request = await line.take_socks_message(begun)
        if request[0] != 5 or (line.state != 3 and not self.has("any-state")):
            return False
        await self._send_reply(line, code := self._code_for(request))
        if code:
            line.say_goodbye()
        return not code

    def _code_for(self, request):
        return 7 if request[1] != 1 else 0 if request[3:-2] == b"\3\x08aemp.lab" else 2

    async def _send_reply(self, line, code):
        line.send(3, bytes([5, code, 0, 1]) + bytes(6))
