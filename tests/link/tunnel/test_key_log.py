import struct
import subprocess

import pytest

from smgwkit.link.tunnel.credentials import Credentials, TlsConfig
from smgwkit.wire.mqtt import Connect, Publish
from support.peers import program
from support.wiring import accept_anyone, converse

_RAW_IP, _ACK = 101, 0x10


def capture_of(said):
    """A pcap file of one TCP connection, in which "C" dials port 8883."""
    capture, sent = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, _RAW_IP), {"C": 1, "S": 1}
    for speaker, data in said:
        ports, other = ((40000, 8883), "S") if speaker == "C" else ((8883, 40000), "C")
        segment = struct.pack(">HHIIBBHHH", *ports, sent[speaker], sent[other], 0x50, _ACK, 65535, 0, 0) + data
        packet = struct.pack(">BBHIBBHII", 0x45, 0, 20 + len(segment), 0, 64, 6, 0, 0x7F000001, 0x7F000001) + segment
        capture += struct.pack("<IIII", 0, 0, len(packet), len(packet)) + packet
        sent[speaker] += len(data)
    return capture


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_wireshark_decrypts_a_wan_leg_with_the_key_log(stock_pki, tmp_path, version):
    gateway, aemp = (stock_pki.identity(party, "tls") for party in ("gateway", "aemp"))
    config = TlsConfig(tls_versions=[version], key_log=tmp_path / "keys.log")
    client = Credentials(gateway.certificate_path, gateway.key_path, config).client(accept_anyone)
    server = Credentials(aemp.certificate_path, aemp.key_path, TlsConfig()).server(accept_anyone)
    said = converse(client, server)
    said += [("C", client.send(packet.encode())) for packet in (Connect("house"), Publish("sites/house/up/x", b"1"))]
    (tmp_path / "capture.pcap").write_bytes(capture_of(said))
    decoding = "-r capture.pcap -o tls.keylog_file:keys.log -d tcp.port==8883,tls -d tls.port==8883,mqtt"
    command = [program("tshark"), *decoding.split(), "-T", "fields", "-e", "mqtt.topic"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout.split() == ["sites/house/up/x"]
