"""An aEMP on the standard library alone. It limits each house to 4,200 W, and prints what comes back.

smgwkit lab up mylab --external aemp
python own_aemp.py mylab
"""

import json
import os
import socket
import ssl
import sys
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import tiny_mqtt as mqtt

SUITES = "ECDHE+ECDSA+AESGCM:ECDHE-ECDSA-AES128-SHA256:ECDHE-ECDSA-AES256-SHA384"


def steer(tunnel, site):
    """Be the MQTT server for one house. In every scenario the house is the client."""
    read_exactly = mqtt.exact_reader(tunnel.recv)
    while True:
        kind, qos, body = mqtt.read_packet(read_exactly)
        if kind == mqtt.CONNECT:
            tunnel.sendall(mqtt.packet(mqtt.CONNACK, b"\x00\x00"))
        elif kind == mqtt.PINGREQ:
            tunnel.sendall(mqtt.packet(mqtt.PINGRESP))
        elif kind == mqtt.SUBSCRIBE:
            tunnel.sendall(mqtt.packet(mqtt.SUBACK, body[:2] + bytes(body.count(b"sites/"))))
            state = {"version": 1, "id": time.time_ns() // 1000, "sent_at": datetime.now(UTC).isoformat()}
            tunnel.sendall(mqtt.publish(f"sites/{site}/down/grid", state | {"phase": "yellow", "max_w": 4200}))
        elif kind == mqtt.PUBLISH:
            topic, packet_id, payload = mqtt.split_publish(qos, body)
            print(f"{topic} {payload!r}", flush=True)
            if qos:
                tunnel.sendall(mqtt.packet(mqtt.PUBACK, packet_id))


def serve(connection, context, gateway, site):
    try:
        connection.settimeout(30)
        with context.wrap_socket(connection, server_side=True) as tunnel:
            # The chain is sound by now, but every member of the PKI has one.
            if tunnel.getpeercert(binary_form=True) != gateway:
                raise ConnectionError("this is not our gateway's certificate")
            print("tunnel open", flush=True)
            tunnel.settimeout(None)
            try:
                steer(tunnel, site)
            finally:
                tunnel.setblocking(False)
                with suppress(OSError):
                    tunnel.unwrap()  # This sends close_notify.
    except OSError as error:
        print(f"no tunnel: {error}", flush=True)


def main(folder):
    lab = json.loads((folder / "lab.json").read_text())
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / lab["aemp"]["certificate"], folder / lab["aemp"]["key"])
    context.load_verify_locations(folder / lab["trust"])
    context.load_verify_locations(folder / lab["crl"])
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
    context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.set_ciphers(SUITES)
    if "OPENSSL_CONF" not in os.environ:  # Python can set only one curve; openssl.cnf sets the whole list.
        context.set_ecdh_curve("brainpoolP256r1")
    chain = (folder / lab["gateway"]["wan_certificate"]).read_text()
    gateway = ssl.PEM_cert_to_DER_cert(chain[: chain.index(ssl.PEM_FOOTER)] + ssl.PEM_FOOTER)
    host, _, port = lab["aemp"]["address"].rpartition(":")
    with socket.create_server((host.strip("[]"), int(port))) as server:
        print("ready", flush=True)
        while True:
            connection = server.accept()[0]
            threading.Thread(target=serve, args=(connection, context, gateway, lab["site"]), daemon=True).start()


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "mylab")
    if not (folder / "lab.json").is_file():
        sys.exit(f"{folder / 'lab.json'}: no such file; first run: smgwkit lab up {folder} --external aemp")
    with suppress(KeyboardInterrupt):
        main(folder)
