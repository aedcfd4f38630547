"""A peer with flaws in what it offers and takes. Where OpenSSL cannot have the flaw, it writes the bytes itself."""

import math
import os
import re
from datetime import timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from OpenSSL import SSL

from smgwkit.lab.checks.examining.terms import Role
from smgwkit.wire.tls import openssl
from smgwkit.wire.tls.client_hello import parse_client_hello
from smgwkit.wire.tls.policy import CONFORMANT, SIGNATURE_ALGORITHMS, SUITES

from ..flawed_peers import Ended, FlawedPeer

_OLDER_SUITES = [name for name in SUITES if "TLS_" not in name]
_NEWER_SUITES = [name for name in SUITES if "TLS_" in name]
_HANDSHAKE_FAILURE = b"\x15\3\3\0\2\2\x28"
_EXTENDED_MASTER_SECRET = b"\0\x17\0\0"
_CLIENT_KEY_EXCHANGE = b"\x16\3\1\0\6\x10\0\0\2\1\4"


def _message(kind, body):
    return bytes([kind]) + len(body).to_bytes(3) + body


def _flight(version, suite, extensions=b"", more=b""):
    listed = len(extensions).to_bytes(2) + extensions if extensions else b""
    hello = version.to_bytes(2) + os.urandom(32) + b"\0" + suite.to_bytes(2) + b"\0" + listed
    content = _message(2, hello) + more + _message(14, b"")
    return b"\x16" + version.to_bytes(2) + len(content).to_bytes(2) + content


def _key_exchange(group, point=b"\4\1\2"):
    return _message(12, b"\3" + group.to_bytes(2) + bytes([len(point)]) + point + b"\4\3\0\0")


class OfferingPeer(FlawedPeer):
    """A flaw with a value is written `name=value`."""

    hellos = 0
    admitted_s = -math.inf

    def value(self, name):
        return next((flaw.partition("=")[2] for flaw in self.flaws if flaw.startswith(f"{name}=")), None)

    def code(self, name):
        return int(self.value(name) or "-1", 16)

    def _make_context(self):
        context = super()._make_context()
        groups = CONFORMANT.group_list(server=self.role in Role.SERVER).split(":")
        groups = [name for name in groups if name.lstrip("*") not in (self.value("lacks") or "").split(",")]
        groups = [*filter(None, [self.value("first-group")]), *groups, *filter(None, [self.value("group")])]
        schemes = [name for name in SIGNATURE_ALGORITHMS if name != self.value("lacks")]
        schemes += filter(None, [self.value("scheme")])
        if any(map(self.value, ("lacks", "group", "first-group", "scheme", "groups"))):
            openssl.configure(context, self.value("groups") or ":".join(groups), ":".join(schemes), 0)
            context.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT, self._verify)
        is_weak = self.has("down-to-1.0") or "SHA1" in (self.value("scheme") or "")
        if (suite := self.value("suite") or "").startswith("TLS_"):
            context.set_cipher_list(":".join([*_OLDER_SUITES, "@SECLEVEL=0"]).encode())
            context.set_tls13_ciphersuites(":".join([*_NEWER_SUITES, suite]).encode())
        elif suite or is_weak:
            context.set_cipher_list(":".join(filter(None, [*_OLDER_SUITES, suite, "@SECLEVEL=0" * is_weak])).encode())
        if self.has("down-to-1.0"):
            context.set_min_proto_version(SSL.TLS1_VERSION)
        if self.has("rsa-certificate"):
            self._add_rsa_certificate(context)
        return context

    def _add_rsa_certificate(self, context):
        key, name, now = rsa.generate_private_key(65537, 2048), self.identity.certificate.subject, self.clock.now()
        builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now.replace(tzinfo=None))
        context.use_certificate(builder.not_valid_after(now + timedelta(days=1)).sign(key, hashes.SHA256()))
        context.use_privatekey(key)

    def alter_hello(self, record):
        if self.role in Role.SERVER:
            return record
        self.hellos += 1
        if self.has("uptime-in-hello"):
            return record[:11] + int(self.clock.monotonic_s()).to_bytes(4) + record[15:]
        if self.has("zeros-in-hello"):
            return record[:11] + bytes(4) + record[15:]
        if self.has("falls-back") and self.hellos > 2:
            return record[:9] + b"\3\1" + record[11:]
        for flaw, old, new in (
            ("no-point-formats", b"\0\x0b\0\2\1\0", b"\x77\x0b\0\2\1\0"),
            ("only-compressed", b"\0\x0b\0\2\1\0", b"\0\x0b\0\2\1\1"),
            ("other-name-type", b"\0\0\x08aemp.lab", b"\1\0\x08aemp.lab"),
            ("address-as-name", b"aemp.lab", b"10.0.0.1"),
            ("hyphen-ends-label", b"aemp.lab", b"aem-.lab"),
        ):
            record = record.replace(old, new) if self.has(flaw) else record
        return super().alter_hello(record)

    async def _read(self, line):
        if not line.framed:
            return await line.reader.read(1 << 16) or await line.reader.readexactly(1)
        return await line.reader.readexactly(int.from_bytes((await line.reader.readexactly(4))[2:]))

    async def _shake_hands(self, line):
        if self.role in Role.CLIENT:
            try:
                line.tls.do_handshake()
            except SSL.WantReadError:
                line.push(1)
        stream = await self._read(line)
        while not stream or (stream[0] == 0x16 and len(stream) < 5 + int.from_bytes(stream[3:5])):
            stream += await self._read(line)
        answer = self._react(stream) if self.role in Role.CLIENT else self._pretend(stream)
        if answer is not None:
            if answer:
                line.write(1, answer)
            if answer != _HANDSHAKE_FAILURE:
                await line.linger()
            raise Ended
        line.tls.bio_write(stream)
        try:
            await self._go_on(line)
        except SSL.Error:
            if self.has("refuses-in-silence"):
                await line.linger()
            raise

    async def _go_on(self, line):
        """With `breaks-on`, it gets as far as its last flight."""
        broken = self.value("breaks-on")
        while broken:
            try:
                line.tls.do_handshake()
            except SSL.WantReadError:
                if self.role in Role.CLIENT and self._has_agreed_on(line, broken):
                    raise Ended from None
                line.push(1)
                await line.pull()
            else:
                if self._has_agreed_on(line, broken):
                    raise Ended
                break
        await super()._shake_hands(line)

    def _has_agreed_on(self, line, name):
        return line.tls.get_cipher_name() and name in (line.tls.get_cipher_name(), line.tls.get_group_name())

    def _react(self, flight):
        """As a client: go on with a choice that OpenSSL would refuse."""
        if flight[0] != 0x16 or int.from_bytes(flight[3:5]) < 42 or flight[5] != 2:
            return None
        version, suite = int.from_bytes(flight[9:11]), int.from_bytes(flight[44 + flight[43] :][:2])
        if self.has("no-sha-512-after-all") and re.search(rb"\x03\x00\x17\x41\x04.{64}\x06\x03", flight, re.DOTALL):
            return _HANDSHAKE_FAILURE
        takes_it = (
            version == self.code("takes-version")
            or (self.has("takes-any-suite") and suite not in SUITES.values())
            or (self.has("takes-any-curve") and b"\3\0\x19\x85\4" in flight)
        )
        return _CLIENT_KEY_EXCHANGE if takes_it else None

    def _pretend(self, stream):
        """As a server: the answer that OpenSSL would not give, if there is one."""
        if stream[0] >= 0x80:
            return b"\x80\x1e\4\0\1\0\2\0\0\0\3\0\x10\1\0\x80" + bytes(16) if self.has("ssl-2") else None
        self.hellos += 1
        if self.has("limits-rate") and self.hellos > 4:
            if self.clock.monotonic_s() - self.admitted_s < 0.7:
                raise Ended
            self.admitted_s = self.clock.monotonic_s()
        if stream[0] != 0x16 or not (hello := parse_client_hello(stream)):
            return None
        version, suite = max(hello.versions), self.code("takes-suite")
        if (
            0 < self.code("longest-hello") < len(stream)
            or 0 < self.code("bans-after") < self.hellos
            or (self.has("hates-rfc-5746") and 0x00FF in hello.suites)
            or (self.has("needs-1.3-listed") and hello.versions == (0x0303,) and 43 in hello.extensions)
        ):
            return _HANDSHAKE_FAILURE
        if version == self.code("takes-version") and (suite < 0 or suite in hello.suites):
            return _flight(version, max(suite, 0) or hello.suites[0])
        if version != 0x0303:
            return None
        is_wide = 0xC02B in hello.suites and len(hello.suites) > 10 and len(hello.groups) > 10
        if suite in hello.suites and not self.value("takes-version"):
            return _flight(version, suite)
        if self.has("truncates") and 4 in hello.extensions and hello.suites[0] == 0xC024:
            return _flight(version, 0xC024, b"\0\4\0\0")
        # Only a wide hello gets a flight that leads nowhere, so that the rest of the peer still works.
        if self.has("no-point-formats") and is_wide:
            return _flight(version, 0xC02B, _EXTENDED_MASTER_SECRET, _key_exchange(23))
        if self.has("compresses") and is_wide:
            return _flight(version, 0xC02B, _EXTENDED_MASTER_SECRET + b"\0\x0b\0\2\1\0", _key_exchange(23, b"\2\1"))
        if self.has("etm-with-aes-128-only") and hello.suites[0] == 0xC024:
            return _flight(version, 0xC024)
        if hello.groups == (self.code("alone"),) or (
            self.code("takes-group") in hello.groups and 26 not in hello.groups
        ):
            return _flight(version, 0xC02B, more=_key_exchange(max(self.code("alone"), self.code("takes-group"))))
        return None
