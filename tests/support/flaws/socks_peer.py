"""A peer with flaws in SOCKS, its frames and the data path, and with a choice of applications."""

from OpenSSL import SSL

from ..flawed_peers import Ended, FlawedPeer, Line
from . import applications

_EMPTY_GCM_RECORD_BYTES = 29
_DESTINATIONS = {
    "bad-name": b"\3\x08AEMP_lab",
    "ipv4-as-name": b"\3\x09127.0.0.1",
    "ipv6-as-name": b"\3\3::1",
    "by-ipv4": b"\1\x7f\0\0\1",
    "by-ipv6": b"\4" + bytes(15) + b"\1",
}


class SocksLine(Line):
    in_tunnel = False
    refusal = 0

    def header(self, state, length):
        is_first = self.tls.get_finished() is None
        moved = {
            1: 3 * self.has("handshake-in-state-3") or 2 * (self.has("finished-in-state-2") and not is_first),
            2: 3 * self.has("options-in-state-3"),
            3: 1 * (self.has("large-data-in-state-1") and length > 2000),
            4: 3 * bool(self.refusal and (self.has("refusal-ends-in-3") or self.has(f"code-{self.refusal}-ends-in-3"))),
        }
        if self.has("state-3-in-1.2") and state == 1 and self.tls.get_protocol_version_name() == "TLSv1.2":
            state = 3
        if self.has("hello-refused-in-1") and state == 4 and self.tls.get_cipher_name() is None:
            state = 1
        header = super().header(moved.get(state) or state, length)
        return header[:2] + header[:1:-1] if self.has("little-endian") else header

    async def read_frame(self):
        read = self.reader.read if self.has("read-is-frame") and not self.in_tunnel else self.reader.readexactly
        if len(header := await read(4)) < 4:
            raise Ended
        length = int.from_bytes(header[2:], signed=self.has("signed-length"))
        if length < 0 or (not length and self.has("empty-frame-is-end")):
            raise Ended
        is_hasty = self.in_tunnel and self.has("read-is-content") and length < 100
        is_1_2 = self.tls.get_protocol_version_name() == "TLSv1.2"
        if length == _EMPTY_GCM_RECORD_BYTES and is_1_2 and self.in_tunnel and self.has("empty-record-is-end"):
            raise Ended
        data = await (self.reader.read if is_hasty else read)(length)
        if self.in_tunnel and length > 1024 and self.has("small-frames"):
            raise Ended
        return header[1], data

    async def pull(self):
        limits = {"small-records": 4096, "no-room-for-cbc": (1 << 14) + 32}
        if not (limit := next((each for flaw, each in limits.items() if self.has(flaw)), None)):
            await super().pull()
            return
        header = await self.reader.readexactly(5)
        if int.from_bytes(header[3:]) > limit:
            raise Ended
        self.tls.bio_write(header + await self.reader.readexactly(int.from_bytes(header[3:])))

    async def receive(self):
        if self.has("one-record-a-read") and not self.unread:
            while True:
                await self.pull()
                try:
                    return self.tls.recv(1 << 16)
                except SSL.WantReadError:
                    self.push(1)
        data = await super().receive()
        if self.has("dies-on-data"):
            raise Ended
        if self.has("flips-a-bit") and len(data) > 300:
            return data[:300] + bytes([data[300] ^ 1]) + data[301:]
        return data[:4096] if self.has("keeps-4096") else data


class SocksPeer(FlawedPeer):
    line_kind = SocksLine
    refusals = 0

    async def _serve(self, line):
        line.in_tunnel = True
        if self.has("data-in-clear"):
            line.write(3, b"hello, in the clear")
        line.unread *= not self.has("drops-leftover")
        serve = next((each for name, each in applications.BY_NAME.items() if self.has(name)), super()._serve)
        await serve(line)

    def _delay_s(self):
        delays_s = {
            "hasty": self.rng.uniform(1, 4),
            "slow": self.rng.uniform(65, 80),
            "fixed-delay": 10,
            "doubling-delay": min(60, 2.5 * 2 ** max(1, self.refusals)),
            "growing-delay": min(60, 5 + 5 * self.refusals),
        }
        return next((each for flaw, each in delays_s.items() if self.has(flaw)), super()._delay_s())

    async def _offer_method(self, line):
        if self.has("read-is-greeting"):
            line.writer.write(b"\5\1\6")
            return await line.reader.read(2) == b"\5\6"
        if not self.flaws & {"socks-4", "any-method", "also-draft-method", "any-version", "version-5-or-later"}:
            return await super()._offer_method(line)
        line.writer.write(b"\4\1\6" if self.has("socks-4") else b"\5\1\6")
        version, method = await line.reader.readexactly(2)
        is_version = version == 5 or self.has("any-version") or (version > 5 and self.has("version-5-or-later"))
        is_method = method == 6 or self.has("any-method") or (method == 0x86 and self.has("also-draft-method"))
        return is_version and is_method

    def _send_request(self, line, request):
        destination = next((each for flaw, each in _DESTINATIONS.items() if self.has(flaw)), request[3:-2])
        port = b"" if self.has("no-port") else request[-2:]
        line.request = bytes([5, 2 if self.has("bind") else 1, 0]) + destination + port
        if self.has("connect-in-clear"):
            line.write(3, line.request)
        else:
            line.send(2 if self.has("connect-in-state-2") else 3, line.request)

    async def _read_reply(self, line):
        if self.has("record-is-reply"):
            reply = (await line.receive()).ljust(2, b"\1")
        else:
            reply = await (line.take(10) if self.has("reply-is-10-bytes") else line.take_socks_message())
        if reply[0] != 5 and not self.has("any-reply-version"):
            return False
        is_overlooked = (self.has("knows-three-codes") and reply[1] not in (2, 4, 5)) or (
            self.has("signed-code") and reply[1] > 0x7F
        )
        if reply[1] == 0 or is_overlooked:
            is_too_long = self.has("short-bound-names") and len(reply) > 128
            return not (is_too_long or (self.has("reads-bound-address") and any(reply[4:])))
        self.refusals += 1
        line.refusal = reply[1]
        if self.has("ignores-refusal"):
            line.send(3, b"hello")
        if self.has("asks-again"):
            line.send(3, line.request)
        if self.has("stays-after-refusal"):
            await line.linger()
        return False

    async def _pick_method(self, line):
        if self.has("read-is-greeting"):
            greeting = await line.reader.read(257)
            return 6 if greeting[:1] == b"\5" and 6 in greeting[2:] else 0xFF
        version, count = await line.reader.readexactly(2)
        offered = await line.reader.readexactly(min(count, 1) if self.has("reads-one-method") else count)
        if self.has("first-method"):
            offered = offered[:1]
        offered = offered[-1:] if self.has("last-method") else offered[:8] if self.has("eight-methods") else offered
        if count > 1 and self.has("refuses-lists"):
            return 0xFF
        extras = {"plain-socks": 0, "password-socks": 2, "also-draft-method": 0x86}
        wanted = [0x86 if self.has("draft-method") else 6, *(each for flaw, each in extras.items() if self.has(flaw))]
        is_version = version == 5 or self.has("any-version")
        return next((each for each in wanted if each in offered and is_version), 0xFF)

    def _code_for(self, request):
        if request[1] not in (1, *[2] * self.has("bind"), *[3] * self.has("udp-associate")):
            return 0x5B if self.has("own-code") else 7
        if request[3] != 3:
            is_known = self.has("any-address") or (self.has("knows-addresses") and request[-2:] == b"\1\xbb")
            return 8 if self.has("names-only") else 0 if is_known else 2
        name = request[5:-2].lower() if self.has("any-case") else request[5:-2]
        name = name.partition(b"\0")[0] if self.has("name-ends-at-zero") else name
        is_known = name == b"aemp.lab" or (self.has("name-suffix") and name.endswith(b".aemp.lab"))
        if (is_known or (self.has("any-name") and name.endswith(b".invalid"))) and not self.has("no-profile"):
            return 0
        return 1 if self.has("wrong-reply") else 2

    async def _send_reply(self, line, code):
        line.refusal = code
        address = b"\x7f\0\0\1\0\1" if self.has("bound-address") else bytes(6)
        if not (code and self.has("no-reply")):
            line.send(2 if self.has("reply-in-state-2") else 3, bytes([5, code, 0, 1]) + address)
        if code and self.has("stays-after-refusal"):
            await line.linger()
