"""An energy manager for HKS3 that keeps each limit and reports its power. The tunnel is that of own_cls.py.

smgwkit lab run examples/own_ems.yaml
"""

import json
import select
import socket
import ssl
import sys
import time
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path

import tiny_mqtt as mqtt
from own_cls import SUITES, Tunnel, address, open_by_socks

REPORT_EVERY_S = 1


class Heater:
    """Stands in for your hardware."""

    rated_w = power_w = 11_000

    def limit(self, max_w):
        self.power_w = self.rated_w if max_w is None else min(self.rated_w, max_w)

    def measure(self):
        """Return None if the meter cannot be read, and never a guess."""
        return self.power_w


def converse(tunnel, site, load):
    def tell(kind, **fields):
        tunnel.send(mqtt.publish(f"sites/{site}/up/{kind}", {"at": datetime.now(UTC).isoformat(), **fields}))

    tunnel.send(mqtt.packet(mqtt.CONNECT, mqtt.text("MQTT") + b"\x04\x02\x00\x00" + mqtt.text(site)))
    mqtt.read_packet(tunnel.read_exactly)
    tunnel.send(mqtt.packet(mqtt.SUBSCRIBE, b"\x00\x01" + mqtt.text(f"sites/{site}/down/grid") + b"\x00"))
    while True:
        has_data = tunnel.tls.pending() or tunnel.incoming.pending
        if has_data or select.select([tunnel.connection], [], [], REPORT_EVERY_S)[0]:
            kind, qos, body = mqtt.read_packet(tunnel.read_exactly)
            if kind == mqtt.PUBLISH:
                state = json.loads(mqtt.split_publish(qos, body)[2])
                load.limit(state.get("max_w"))
                tell("ack", id=state["id"])
        tell("status", power_w=load.measure())


def main(folder, load):
    lab = json.loads((folder / "lab.json").read_text())
    name = lab["aemp"]["server_name"]
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False  # It trusts this one certificate instead.
    context.load_verify_locations(folder / lab["gateway"]["han_certificate"])
    context.load_cert_chain(folder / lab["cls"]["certificate"], folder / lab["cls"]["key"])
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(SUITES)
    while True:
        try:
            with (
                socket.create_connection(address(lab["gateway"]["socks"]), timeout=120) as connection,
                closing(Tunnel(connection, context, framed=True, server_name=name)) as tunnel,
            ):
                open_by_socks(tunnel, name)
                converse(tunnel, lab["site"], load)
        except OSError as error:
            print(f"no tunnel: {error}", flush=True)
        time.sleep(5)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main(Path(sys.argv[1] if len(sys.argv) > 1 else "mylab"), Heater())
