"""Write NAME.tar.xz: a sample of each stored format, as this version writes it. Every key in it is a throwaway.

Usage: python tests/samples/write.py NAME. Look inside with: tar -xf NAME.tar.xz
"""

import asyncio
import json
import shutil
import sys
import tarfile
import tempfile
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from smgwkit.grid.control_state import Ceiling, ControlState
from smgwkit.lab.runner.play import run_scenario
from smgwkit.lab.runner.scenario import load_scenario
from smgwkit.link.protection import AempProtection, AempProtectionConfig, SiteProtection, SiteProtectionConfig
from smgwkit.link.protection.config import TokenConfig
from smgwkit.pki.keys import personalise_lab
from smgwkit.pki.tokenkeys import close_tokens, generate_in_token
from smgwkit.wire.messages import GridState
from smgwkit.wire.trading.messages import Frame

NOW = datetime(2025, 5, 11, 16, 31, tzinfo=UTC)

SCENARIO = """\
version: 1
description: Leaves something in every stored file.
start: 2025-05-11T18:00:00+02:00
sites:
  - name: buyer
    meters:
      - id: house
        power_w: 1000
        evaluations: [{taf: 7, registration_period_seconds: 15min, dispatch: {every_seconds: 15min}}]
  - name: seller
trading: {links: [[buyer, seller]]}
timeline:
  - {expect: tunnel, within: 1min}
  - {do: rotate-keys, site: buyer}
  - {expect: keys, site: buyer, within: 1min}
  - {at: 14min, do: phase, phase: yellow, quotas_w: {buyer: 5100, seller: 3000}}
  - {do: plug-in, site: buyer}
  - {do: charge, site: buyer, energy_kwh: 40}
  - {expect: bought, site: buyer, sellers: {seller: 3000}, within: 1min}
  - {at: 28min, fault: wan-outage, site: buyer, duration: 1h}
  - {at: 31min, expect: power, site: buyer, min_w: 5000}
"""
_TUNNEL = """{listen: "127.0.0.1:8883", certificate: lab/pki/aemp/tls.crt, key: lab/pki/aemp/tls.key,
  trust: lab/pki/trust.crt, crl: lab/pki/crl.pem}"""

# What users write themselves, and the lab does not.
USERS_FILES = {
    "scenario.yaml": SCENARIO,
    "dialect.yaml": "version: 1\ndialect: our-bench\nscenarios: [HKS3, HKS5]\nsocks: {option_exchange: false}\n",
    "tariff.yaml": "version: 1\ngrid_fee_ct_per_kwh: 8.5\nvat_percent: 19\n",
    "house.yaml": "version: 1\nyearly_load_kwh: 4000\ndevices: [{kind: pv, id: roof, peak_w: 8000}]\n",
    "sites.yaml": "version: 1\nsites:\n  buyer: {certificate: lab/pki/gateway/tls.crt, transformer: lindenweg}\n",
    "front.yaml": f"version: 1\nsites_file: sites.yaml\nbroker: {{urls: [mqtt://127.0.0.1:1883]}}\ntunnel: {_TUNNEL}\n",
    "receiver.yaml": """\
version: 1
listen: 127.0.0.1:8444
certificate: lab/pki/emp/tls.crt
key: lab/pki/emp/tls.key
enc_certificate: lab/pki/emp/enc.crt
enc_key: lab/pki/emp/enc.key
trust: lab/pki/trust.crt
crl: lab/pki/crl.pem
senders: [lab/pki/gateway/sig.crt]
database: lab/state/aemp/readings.db
""",
    "control.yaml": """\
version: 1
network: network.json
measurements: measurements.csv
state: control-state.json
aemp: {url: "http://127.0.0.1:8080", token: a-throwaway-token-for-tests}
sites: {buyer: {bus: house 12}}
rules: {hold_seconds: 5min}
""",
}


def write_lab(root):
    """lab.json stands only while the lab runs, so it is copied."""

    def keep_manifest(_):
        shutil.copy(root / "lab" / "lab.json", root / "lab.json")

    scenario = load_scenario(root / "scenario.yaml")
    [result] = asyncio.run(run_scenario(scenario, root / "lab", on_verdict=keep_manifest))
    assert all(verdict.passed for verdict in result.verdicts), result.verdicts


def write_protected_messages(folder, grid_state):
    """The site's token is kept as it was before the key update, and the aEMP waits for the answer."""
    tokens = personalise_lab(folder, sites=["house"])
    levels = {"checksum": "checksum", "authenticated": "authenticated", "encrypted": "encrypted"}
    aemp_config = AempProtectionConfig(token=TokenConfig.of(tokens.aemp), levels=levels)
    with closing(AempProtection(aemp_config, state_path=folder / "protection.db", now=NOW)) as aemp:
        for level in levels:
            (folder / f"{level}.envelope").write_bytes(aemp.site("house").seal(level, grid_state, NOW))
        update = aemp.site("house").rotate(NOW)
    (folder / "key.update").write_bytes(update)
    with tempfile.TemporaryDirectory() as spare:
        token = TokenConfig(file=shutil.copy(tokens.sites["house"].location, spare), pin_file=tokens.aemp.pin_file)
        config = SiteProtectionConfig(token=token)
        with closing(SiteProtection(config, site="house", state_path=Path(spare, "state.json"), now=NOW)) as site:
            (folder / "key.answer").write_bytes(site.handle_update(update, NOW))
    return tokens.aemp


def write_key_in_token(folder, token):
    key = generate_in_token(token, "sample", ec.BrainpoolP256R1())
    public = key.public_key().public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    (folder / "in-token.pub").write_bytes(public)
    # The reader also takes relative paths, and only those hold on another machine.
    (folder / "in-token.key").write_bytes(key.reference.replace(f"{folder}/".encode(), b""))
    close_tokens()


def write_samples(root):
    for name, text in USERS_FILES.items():
        (root / name).write_text(text)
    write_lab(root)
    ceiling = Ceiling(command=3, phase="yellow", max_w=4200)
    state = ControlState(own_commands={"buyer": 7}, ceilings={"buyer": ceiling})
    (root / "control-state.json").write_text(state.model_dump_json())
    [trade] = json.loads((root / "lab/state/aemp/trades.json").read_text())["trades"]
    (root / "trade-frame.json").write_bytes(Frame(link="0", message=trade["acknowledgement"]).encode())
    grid_state = GridState(id=17, sent_at=NOW, phase="yellow", max_w=4200).encode()
    (root / "grid-message.json").write_bytes(grid_state)
    write_key_in_token(root / "keys", write_protected_messages(root / "keys", grid_state))


def anonymous(entry):
    entry.uid, entry.gid, entry.uname, entry.gname, entry.mtime = 0, 0, "", "", int(NOW.timestamp())
    return entry


def main(name):
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder).resolve()
        write_samples(root)
        files = sorted(path for path in root.rglob("*") if path.is_file())
        assert [path for path in files if str(root).encode() in path.read_bytes()] == []
        with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz"), "x:xz") as archive:
            for path in files:
                archive.add(path, path.relative_to(root), filter=anonymous)


if __name__ == "__main__":
    main(*sys.argv[1:])
