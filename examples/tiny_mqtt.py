"""Just enough MQTT 3.1.1 for the two example programs. A product would use a library."""

import json

CONNECT, CONNACK, PUBLISH, PUBACK, SUBSCRIBE, SUBACK, PINGREQ, PINGRESP = 1, 2, 3, 4, 8, 9, 12, 13


def text(value):
    return len(value.encode()).to_bytes(2, "big") + value.encode()


def packet(kind, body=b""):
    header, length = [kind << 4 | (2 if kind == SUBSCRIBE else 0)], len(body)
    while length > 0x7F:
        header.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*header, length]) + body


def publish(topic, message):
    return packet(PUBLISH, text(topic) + json.dumps(message).encode())


def read_packet(read_exactly):
    """Return the kind, the QoS and the body."""
    first, length = read_exactly(1)[0], 0
    for shift in (0, 7, 14, 21):
        byte = read_exactly(1)[0]
        length |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return first >> 4, first >> 1 & 3, read_exactly(length)


def split_publish(qos, body):
    """Return the topic, the packet identifier and the payload."""
    topic_end = 2 + int.from_bytes(body[:2], "big")
    id_end = topic_end + (2 if qos else 0)
    return body[2:topic_end].decode(), body[topic_end:id_end], body[id_end:]


def exact_reader(receive):
    """Make `read_exactly` from a function that returns up to so many bytes. A read is not a message."""

    def read_exactly(count):
        data = b""
        while len(data) < count:
            if not (more := receive(count - len(data))):
                raise ConnectionError("the peer closed the connection")
            data += more
        return data

    return read_exactly
