"""A CLS on the standard library alone, for HKS3, HKS4 and HKS5. It prints each limit, and acknowledges it.

smgwkit lab up mylab --external cls
python own_cls.py mylab
"""

import json
import random
import socket
import ssl
import struct
import sys
import time
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path

import tiny_mqtt as mqtt

HANDSHAKE, OPTIONS, DATA, CLOSING = 1, 2, 3, 4
SUITES = "ECDHE+ECDSA+AESGCM:ECDHE-ECDSA-AES128-SHA256:ECDHE-ECDSA-AES256-SHA384"


class Tunnel:
    """TLS on memory buffers, so that HKS3 can put every TLS byte into a SOCKS frame."""

    def __init__(self, connection, context, *, framed, server_name=None):
        self.connection, self.framed = connection, framed
        self.read_wire = mqtt.exact_reader(connection.recv)
        self.incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = context.wrap_bio(self.incoming, self.outgoing, not framed, server_name)
        self.read_exactly = mqtt.exact_reader(lambda count: self.run(self.tls.read, count))

    def run(self, operation, *arguments):
        while True:
            try:
                result = operation(*arguments)
            except ssl.SSLWantReadError:
                self.flush(HANDSHAKE)
                self.incoming.write(self.receive())
            else:
                self.flush(HANDSHAKE)
                return result

    def receive(self):
        if not self.framed:
            if not (data := self.connection.recv(65536)):
                raise ConnectionError("the gateway closed the connection")
            return data
        version, state, length = struct.unpack("!BBH", self.read_wire(4))
        if version != 1 or not HANDSHAKE <= state <= CLOSING:
            raise ConnectionError(f"a frame has version {version} and state {state}")
        if state == CLOSING and not length:
            raise ConnectionError("the gateway closed the tunnel")
        return self.read_wire(length)  # In any other state, an empty frame is legal.

    def flush(self, state):
        while data := self.outgoing.read(65535):
            self.connection.sendall(bytes([1, state]) + len(data).to_bytes(2, "big") + data if self.framed else data)

    def send(self, plain, state=DATA):
        self.tls.write(plain)
        self.flush(state)

    def close(self):
        """Send close_notify, or the alert that a failure has left in the buffer."""
        with suppress(OSError):
            self.tls.unwrap()
        with suppress(OSError):
            self.flush(CLOSING)


def open_by_socks(tunnel, server_name):
    tunnel.connection.sendall(b"\x05\x01\x06")
    if tunnel.read_wire(2) != b"\x05\x06":
        tunnel.outgoing = ssl.MemoryBIO()  # TLS has not begun, so there is nothing to close.
        raise ConnectionError("the gateway refused the SOCKS method")
    tunnel.run(tunnel.tls.do_handshake)
    tunnel.send(b"\x00", OPTIONS)
    tunnel.read_exactly(tunnel.read_exactly(1)[0])
    tunnel.send(b"\x05\x01\x00\x03" + bytes([len(server_name)]) + server_name.encode() + (443).to_bytes(2, "big"))
    version, reply, _, address_type = tunnel.read_exactly(4)
    if (version, reply) != (5, 0):
        raise ConnectionError(f"the gateway replied {reply:#04x}, in SOCKS version {version}")
    tunnel.read_exactly(({1: 4, 4: 16}.get(address_type) or tunnel.read_exactly(1)[0]) + 2)


def obey(tunnel, site):
    print("tunnel open", flush=True)
    tunnel.connection.settimeout(None)
    tunnel.send(mqtt.packet(mqtt.CONNECT, mqtt.text("MQTT") + b"\x04\x02\x00\x00" + mqtt.text(site)))
    while True:
        kind, qos, body = mqtt.read_packet(tunnel.read_exactly)
        if kind == mqtt.CONNACK:
            tunnel.send(mqtt.packet(mqtt.SUBSCRIBE, b"\x00\x01" + mqtt.text(f"sites/{site}/down/grid") + b"\x00"))
        elif kind == mqtt.PUBLISH:
            topic, packet_id, payload = mqtt.split_publish(qos, body)
            if qos:
                tunnel.send(mqtt.packet(mqtt.PUBACK, packet_id))
            if topic != f"sites/{site}/down/grid":
                continue
            state = json.loads(payload)
            print(f"phase {state['phase']}, limit in W: {state.get('max_w')}", flush=True)
            acknowledgement = {"version": 1, "id": state["id"], "at": datetime.now(UTC).isoformat()}
            tunnel.send(mqtt.publish(f"sites/{site}/up/ack", acknowledgement))


def address(text):
    host, _, port = text.rpartition(":")
    return host.strip("[]"), int(port)


def main(folder):
    lab = json.loads((folder / "lab.json").read_text())
    dials, server_name = lab["hks"] == 3, lab["aemp"]["server_name"]
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT if dials else ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / lab["cls"]["certificate"], folder / lab["cls"]["key"])
    context.load_verify_locations(folder / lab["gateway"]["han_certificate"])  # This very certificate, and no CA.
    context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
    context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION | ssl.OP_NO_TICKET
    context.set_ciphers(SUITES)
    server = None if dials else socket.create_server(address(lab["cls"]["address"]))
    print("ready", flush=True)
    while True:
        try:
            connection = server.accept()[0] if server else socket.create_connection(address(lab["gateway"]["socks"]))
            connection.settimeout(120)
            tunnel = Tunnel(connection, context, framed=dials, server_name=server_name if dials else None)
            with connection, closing(tunnel):
                if dials:
                    open_by_socks(tunnel, server_name)
                else:
                    tunnel.run(tunnel.tls.do_handshake)
                obey(tunnel, lab["site"])
        except OSError as error:
            print(f"no tunnel: {error}", flush=True)
        if dials:
            time.sleep(random.uniform(5, 60))


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "mylab")
    if not (folder / "lab.json").is_file():
        sys.exit(f"{folder / 'lab.json'}: no such file; first run: smgwkit lab up {folder} --external cls")
    with suppress(KeyboardInterrupt):
        main(folder)
