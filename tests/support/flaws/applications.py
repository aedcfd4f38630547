"""What a test peer may speak in its tunnel, in place of an echo. They use none of our codecs."""

import re

from ..flawed_peers import Ended

LIMIT_BYTES = 2000
"""For an application that has `limit`."""


async def _fill(line, buffer, is_enough):
    while not is_enough():
        buffer += await line.receive()


def _leave(line):
    line.say_goodbye()
    raise Ended


async def _packets(line):
    """The kind, the QoS and the body of each MQTT packet."""
    buffer = bytearray()
    while True:
        if line.has("read-is-packet"):
            buffer[:] = await line.receive()
        await _fill(line, buffer, lambda: any(each < 0x80 for each in buffer[1:5]))
        start = 2 + next(at for at, each in enumerate(buffer[1:5]) if each < 0x80)
        end = start + sum((each & 0x7F) << 7 * at for at, each in enumerate(buffer[1:start]))
        if end > LIMIT_BYTES and line.peer.flaws & {"limit", "declares-limit"}:
            _leave(line)
        if line.has("read-is-packet") and len(buffer) < end:
            raise Ended
        await _fill(line, buffer, lambda end=end: len(buffer) >= end)
        first, body = buffer[0], bytes(buffer[start:end])
        del buffer[:end]
        if not (end > LIMIT_BYTES and line.has("skips-large")):
            yield first >> 4, first >> 1 & 3, body


def _acknowledge(line, body):
    at = 2 + int.from_bytes(body[:2])
    if not line.has("never-acknowledges"):
        line.send(3, b"\x40\2" + body[at : at + 2])


async def _mqtt_client(line):
    is_5 = line.has("declares-limit")
    properties = b"\x08\x27" + LIMIT_BYTES.to_bytes(4) + b"\x21\0\3" if is_5 else b""
    connect = b"\0\4MQTT" + bytes([4 + is_5, 2, 0, 0]) + properties + b"\0\1c"
    line.send(3, bytes([0x10, len(connect)]) + connect)
    is_accepted = False
    async for kind, qos, body in _packets(line):
        if not is_accepted and kind != 2:
            raise Ended
        if kind == 2 and not line.has("no-subscription"):
            subscribe = b"\0\1" + b"\0" * is_5 + b"\0\1t\1"
            line.send(3, bytes([0x82, len(subscribe)]) + subscribe)
        elif kind == 3 and qos:
            _acknowledge(line, body)
        is_accepted = True


async def _mqtt_server(line):
    async for kind, qos, body in _packets(line):
        if kind == 1:
            code = 5 if line.has("wants-login") else 1 if line.has("only-mqtt-5") and body[6] != 5 else 0
            line.send(3, bytes([0x20, 3, 0, code, 0] if body[6] == 5 else [0x20, 2, 0, code]))
            if code:
                _leave(line)
        elif kind == 3 and qos:
            _acknowledge(line, body)


async def _http_message(line, buffer):
    await _fill(line, buffer, lambda: b"\r\n\r\n" in buffer)
    head = bytes(buffer[: buffer.index(b"\r\n\r\n") + 4])
    length = re.search(rb"Content-Length: (\d+)", head)
    end = len(head) + int(length[1] if length else 0)
    await _fill(line, buffer, lambda: len(buffer) >= end)
    del buffer[: len(buffer) if line.has("read-is-packet") else end]
    return head, end


async def _http_client(line):
    buffer = bytearray()
    while True:
        line.send(3, b"POST /readings HTTP/1.1\r\nHost: aemp.lab\r\nContent-Length: 2\r\n\r\n{}")
        await _http_message(line, buffer)
        if line.has("one-request"):
            _leave(line)


async def _http_server(line):
    buffer = bytearray()
    while True:
        head, size = await _http_message(line, buffer)
        is_sound = re.match(rb"(GET|OPTIONS) /smgwkit-check HTTP/1.1\r\n", head)
        status = 413 if size > LIMIT_BYTES and line.has("limit") else 404 if is_sound else 400
        line.send(3, b"HTTP/1.%d %d No\r\nContent-Length: 2\r\n\r\nno" % (not line.has("one-request"), status))
        if line.has("one-request"):
            _leave(line)


async def _unknown(line):
    line.send(3, b"\x68\4\7\0\0\0")
    while True:
        await line.receive()
        if line.has("strict"):
            _leave(line)


BY_NAME = {
    "mqtt-client": _mqtt_client,
    "mqtt-server": _mqtt_server,
    "http-client": _http_client,
    "http-server": _http_server,
    "unknown": _unknown,
}
