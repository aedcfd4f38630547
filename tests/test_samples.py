"""What earlier versions stored still opens, and what a later one stores is refused. See samples/write.py."""

import json
import re
import sqlite3
import tarfile
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from smgwkit.aemp.config import AempConfig
from smgwkit.aemp.front.config import FrontConfig, SitesFile
from smgwkit.aemp.metering.receiver import load_receiver_config, open_readings
from smgwkit.aemp.storage.store import Store as AempStore
from smgwkit.aemp.trading.book import TradeBook
from smgwkit.base import RefusedError, SmgwkitError, load_config
from smgwkit.ems import EmsConfig
from smgwkit.ems.backtest.household import Household
from smgwkit.ems.records.obedience import read_records
from smgwkit.ems.sources.aemp.trader import QuotaTrader, TradingConfig
from smgwkit.gateway import GatewayConfig
from smgwkit.gateway.metering.store import MeteringStore
from smgwkit.gateway.state import open_state, read_setting
from smgwkit.grid.control import GridControlConfig
from smgwkit.grid.control_state import ControlState
from smgwkit.gwa import GwaConfig
from smgwkit.lab import Lab
from smgwkit.lab.layout.folder import LabFolder
from smgwkit.lab.runner.scenario import load_scenario
from smgwkit.link import SimulatedClock
from smgwkit.link.com_handler import AempHandlerConfig, ClsHandlerConfig
from smgwkit.link.protection import AempProtection, AempProtectionConfig, SiteProtection, SiteProtectionConfig
from smgwkit.pki import Identity, Pki, TrustStore, load_certificates
from smgwkit.pki.keyfiles import load_key
from smgwkit.pki.tokenkeys import close_tokens
from smgwkit.profiles import load_dialect, load_profiles
from smgwkit.profiles.files import profiles_from_json
from smgwkit.wire import unseal
from smgwkit.wire.messages import GridState
from smgwkit.wire.meters.reports import parse_report
from smgwkit.wire.prices.tariff import Tariff
from smgwkit.wire.trading.messages import Frame

START = datetime(2025, 5, 11, 16, tzinfo=UTC)
NOW = START + timedelta(minutes=31)
ARCHIVES = sorted(Path(__file__).with_name("samples").glob("*.tar.xz"))
ENERGY = "1-0:1.8.0"


@pytest.fixture(params=ARCHIVES or [Path("no-archive")], ids=lambda path: path.name.removesuffix(".tar.xz"))
def root(request, tmp_path, monkeypatch):
    with tarfile.open(request.param) as archive:
        for member in archive:
            (path := tmp_path / member.name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(archive.extractfile(member).read())
            path.chmod(member.mode)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    close_tokens()


def config(model, pick):
    return lambda path: pick(load_config(path, model))


def pki_register(path):
    pki = Pki.open(path.parent)
    shop = pki.issue("emt", "shop", now=NOW)
    for chain in (shop.certificates, pki.identity("aemp", "tls").certificates):
        pki.trust_store().verify(chain, NOW, role="emt")
    return pki.find(Path("lab/pki/cls/han.crt"))[0].name


def key_in_token(path):
    signature = load_key(path).sign(b"sample", ec.ECDSA(hashes.SHA256()))
    public_key = serialization.load_pem_public_key(path.with_suffix(".pub").read_bytes())
    public_key.verify(signature, b"sample", ec.ECDSA(hashes.SHA256()))
    return public_key.curve.name


def gateway_profiles(path):
    with closing(open_state(path.parent)) as database:
        return [meter.id for meter in profiles_from_json(read_setting(database, "profiles"), str(path)).meter]


def gateway_meter_values(path):
    with closing(MeteringStore(path)) as store:
        energy_wh = [each.value for each in store.readings("consumer", START, NOW, 100) if each.obis == ENERGY]
        return energy_wh, store.next_parcel("wan-emp", 0).report.values[-1].value


def ems_records(path):
    return [record.max_w for record in read_records(path.parent)][:2]


def ems_marks(path):
    settings = load_config("lab/ems.yaml", EmsConfig).aemps[0].protection
    with closing(SiteProtection(settings, site="buyer", state_path=path, now=NOW)) as site:
        return list(site._marks)


def ems_sales(path):
    trader = QuotaTrader(TradingConfig(), path, SimulatedClock(NOW), print, print)
    return [sale.power_w for sale in trader._node.sales]


def aemp_commands(path):
    with closing(AempStore(path)) as store:
        quotas_w = {each.site: each.max_w for each in store.command(1).deliveries}
        return quotas_w, store.readings("buyer", 0, NOW.timestamp(), 1)[0].limit_w


def aemp_trades(path):
    relay = SimpleNamespace()
    TradeBook(relay, path, SimulatedClock(NOW))
    return [(trade.seller, trade.buyer) for trade in relay.trades]


def received_values(_):
    with closing(open_readings(load_receiver_config(Path("receiver.yaml")))) as store:
        return [each.value.value for each in store.values()]


def lab_memory(path):
    with closing(LabFolder(path.parents[1])) as folder:
        socks = load_config("lab/gateway.yaml", GatewayConfig).socks
        return socks in [folder.address(each, ours=False) for each in json.loads(path.read_text())["addresses"]]


def protected_site():
    token = {"file": "keys/site-house.token", "pin_file": "keys/lab.pin"}
    settings = SiteProtectionConfig(token=token)
    return closing(SiteProtection(settings, site="house", state_path=Path("site.json"), now=NOW))


def protected_aemp():
    settings = AempProtectionConfig(token={"file": "keys/aemp-aemp.token", "pin_file": "keys/lab.pin"})
    return closing(AempProtection(settings, state_path=Path("keys/protection.db"), now=NOW))


def envelope(path):
    with protected_site() as site:
        return GridState.decode(site.open(path.stem, path.read_bytes(), NOW)).max_w


def key_update(path):
    with protected_site() as site:
        return site.handle_update(path.read_bytes(), NOW) == Path("keys/key.answer").read_bytes()


def key_answer(path):
    with protected_aemp() as aemp:
        pending = aemp.site("house").pending_update()
        return aemp.site("house").handle_answer(path.read_bytes(), NOW) not in (None, pending)


def pending_rotation(_):
    with protected_aemp() as aemp:
        return aemp.site("house").pending_update() == Path("keys/key.update").read_bytes()


# Each file, how the product reads it, and what must come out.
SAMPLES = {
    "lab/pki/pki.db": (pki_register, "ems.cls"),
    "keys/in-token.key": (key_in_token, "brainpoolP256r1"),
    "keys/site-house.token": (lambda _: envelope(Path("keys/encrypted.envelope")), 4200),
    "lab/state/gateway/gateway.db": (gateway_profiles, ["house"]),
    "lab/state/gateway/metering.db": (gateway_meter_values, ([0, 250, 500], 500)),
    "lab/state/ems/ems.db": (ems_records, [5100, 8100]),
    "lab/state/ems/protection-aemp.json": (ems_marks, ["grid"]),
    "lab/sites/seller/state/ems/trades-aemp.json": (ems_sales, [3000]),
    "lab/state/aemp/aemp.db": (aemp_commands, ({"buyer": 5100, "seller": 3000}, 8100)),
    "keys/protection.db": (pending_rotation, True),
    "lab/state/aemp/trades.json": (aemp_trades, [("seller", "buyer")]),
    "lab/state/aemp/readings.db": (received_values, [0, 250]),
    "control-state.json": (lambda path: ControlState.read(path).ceilings["buyer"].max_w, 4200),
    "lab/state/lab-memory.json": (lab_memory, True),
    "lab/gateway.yaml": (config(GatewayConfig, lambda it: it.profiles.name), "profiles.yaml"),
    "lab/gwa.yaml": (config(GwaConfig, lambda it: list(it.gateways)), ["EKIT0000000001", "EKIT0000000002"]),
    "lab/ems.yaml": (config(EmsConfig, lambda it: it.aemps[0].tunnel.server_name), "aemp.lab"),
    "lab/aemp.yaml": (config(AempConfig, lambda it: list(it.sites)), ["buyer", "seller"]),
    "lab/cls-tunnel.yaml": (config(ClsHandlerConfig, lambda it: it.hks), 3),
    "lab/aemp-tunnel.yaml": (config(AempHandlerConfig, lambda it: it.certificate.name), "tls.crt"),
    "front.yaml": (config(FrontConfig, lambda it: it.tunnel.listen.port), 8883),
    "sites.yaml": (config(SitesFile, lambda it: it.sites["buyer"].transformer), "lindenweg"),
    "receiver.yaml": (lambda path: load_receiver_config(path).listen.port, 8444),
    "control.yaml": (config(GridControlConfig, lambda it: it.rules.hold_seconds), 300),
    "tariff.yaml": (config(Tariff, lambda it: it.grid_fee_ct_per_kwh), 8.5),
    "house.yaml": (config(Household, lambda it: it.yearly_load_kwh), 4000),
    "lab/profiles.yaml": (lambda path: load_profiles(path).evaluation[0].registration_period_seconds, 900),
    "dialect.yaml": (lambda path: load_dialect(path).socks.option_exchange, False),
    "scenario.yaml": (lambda path: load_scenario(path).steps[3][0].quotas_w, {"buyer": 5100, "seller": 3000}),
    "grid-message.json": (lambda path: GridState.decode(path.read_bytes()).max_w, 4200),
    "trade-frame.json": (lambda path: Frame.decode(path.read_bytes()).message.power, 3000),
    "keys/checksum.envelope": (envelope, 4200),
    "keys/authenticated.envelope": (envelope, 4200),
    "keys/encrypted.envelope": (envelope, 4200),
    "keys/key.update": (key_update, True),
    "keys/key.answer": (key_answer, True),
}


def as_version_99(content):
    if content.startswith(b"SQLite format 3"):
        return content[:60] + (99).to_bytes(4) + content[64:]  # Where SQLite keeps `user_version`.
    if content.startswith(b"\xf5"):
        return content[:2] + bytes([99]) + content[3:]
    later, count = re.subn(rb'(?m)(^version: |"version": ?)\d+', rb"\g<1>99", content, count=1)
    assert count == 1
    return later


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_opens(root, name):
    read, expected = SAMPLES[name]
    assert read(root / name) == expected


@pytest.mark.parametrize("name", SAMPLES)
def test_a_newer_version_is_refused_and_left_alone(root, name):
    path, (read, _) = root / name, SAMPLES[name]
    path.write_bytes(newer := as_version_99(path.read_bytes()))
    with pytest.raises(SmgwkitError) as refusal:
        read(path)
    assert "version" in str(refusal.value).replace(str(root), "")
    assert path.read_bytes() == newer


def test_a_signed_report_still_verifies(root):
    with closing(sqlite3.connect("lab/state/aemp/readings.db")) as database:
        [cms] = database.execute("SELECT cms FROM reports ORDER BY number DESC").fetchone()
    emp = Identity.load("lab/pki/emp/enc.crt", "lab/pki/emp/enc.key")
    keys = {"recipient_certificate": emp.certificate, "recipient_key": emp.key}
    content = unseal(cms, signer_certificate=load_certificates("lab/pki/gateway/sig.crt")[0], **keys)
    assert [(each.obis, each.value) for each in parse_report(content).values] == [(ENERGY, 250)]
    with pytest.raises(SmgwkitError, match="version"):
        parse_report(as_version_99(content))
    with pytest.raises(RefusedError):
        unseal(cms, signer_certificate=load_certificates("lab/pki/gwa/sig.crt")[0], **keys)


def key_paths(data):
    return {(key, inner) for key, value in data.items() for inner in (value if isinstance(value, dict) else [None])}


async def test_the_whole_lab_goes_on_from_its_old_folder(root):
    """smgwkit only writes lab.json; users' programs read it, so its keys must stay."""
    clock = SimulatedClock(NOW)
    async with Lab(root / "lab", load_scenario("scenario.yaml").file, clock) as lab:
        assert lab.ems.charge_point().charge.energy_kwh == 40
        assert lab.ems.in_force.phase == "yellow"
        await lab.aemp.set_phase("red")
        await clock.advance(120, until=lambda: all(site.acknowledged for site in lab.aemp.sites()))
        assert lab.ems.in_force.max_w == 0
        assert key_paths(json.loads((root / "lab.json").read_text())) <= key_paths(lab.manifest)
    TrustStore("lab/pki/trust.crt", "lab/pki/crl.pem").verify(load_certificates("lab/pki/aemp/tls.crt"), NOW)
