"""Targets for users' files and arguments."""

import json
import shutil
from contextlib import suppress
from itertools import pairwise

from cryptography.hazmat.primitives.serialization import Encoding
from fuzz_table import NOW, ROOT, Target, as_file, as_text, identity, pki, scratch, target

from smgwkit.aemp.fleet.local_time import parse_moment
from smgwkit.base.address import Address
from smgwkit.base.config import load_config, parse_seconds
from smgwkit.base.documents.reading import dump_yaml, parse_document
from smgwkit.base.errors import SmgwkitError
from smgwkit.base.text import decode_text
from smgwkit.base.times import parse_instant
from smgwkit.ems.backtest.daily import parse_time_of_day
from smgwkit.ems.config import EmsConfig
from smgwkit.lab.runner.scenario import load_scenario
from smgwkit.link.field.line import parse_connection
from smgwkit.pki import describe
from smgwkit.pki.ca.authority import make_csr
from smgwkit.pki.ca.orders import read_request
from smgwkit.pki.crls import Crl
from smgwkit.pki.encoding import parse_certificates, parse_crls, to_pem
from smgwkit.pki.keyfiles import key_file_content, load_key
from smgwkit.pki.keys.pkcs11_uri import Pkcs11Uri, parse_pkcs11_uri
from smgwkit.pki.lint import lint_certificates
from smgwkit.pki.times import parse_time
from smgwkit.profiles.dialect import load_dialect
from smgwkit.profiles.files import load_profiles, profiles_from_json, profiles_to_json
from smgwkit.profiles.models.fields import parse_obis
from smgwkit.profiles.validator import validate_profiles
from smgwkit.wire.prices.reading import parse_prices
from support.price_documents import a44, a44_series, awattar, energy_charts, tibber

DOCUMENT = {"a": [1, 2.5, "ä", True], "b": {"c": "2025-05-10", "d": "08:00"}}


def document(syntax, *seeds):
    return Target([each.encode() for each in seeds], lambda data: parse_document(decode_text(data, "f"), "f", syntax))


@target
def document_yaml():
    return document("yaml", dump_yaml(DOCUMENT), "a: &x {b: !!str 1}\nc: {<<: *x}\nd: |\n  text\n")


@target
def document_json():
    return document("json", json.dumps(DOCUMENT, indent=1))


@target
def document_toml():
    return document("toml", 'a = [1, 2.5, "ä"]\n[b."c d"]\ne = 2025-05-10T08:00:00Z\n[[f]]\ng = {h = """i"""}\n')


@target
def text_encoding():
    seeds = ["Zähler\r\n".encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")]
    return Target(seeds, lambda data: decode_text(data, "file").encode())


@target
def single_values():
    """Pydantic and typer turn the ValueError of these into a message."""
    parsers = [Address.parse, parse_seconds, parse_instant, parse_obis, parse_time, parse_time_of_day, parse_connection]
    parsers += [parse_pkcs11_uri, lambda text: parse_moment(text, NOW)]

    def parse(data):
        for parser in parsers:
            with suppress(ValueError, SmgwkitError):
                parser(as_text(data))

    seeds = ["[::1]:443", "1h 30m", NOW.isoformat(), "0001-01-01", "1-0:1.8.0*255", "07:30", "+2h", "/dev/ttyUSB0"]
    return Target([each.encode() for each in (*seeds, str(Pkcs11Uri("a b", "/lib/p11.so")))], parse)


def prices(*seeds):
    def parse(data):
        slots = parse_prices(as_text(data), "file").slots
        assert all(one.end <= other.start for one, other in pairwise(slots))

    return Target([each.encode() for each in seeds], parse)


@target
def prices_json():
    return prices(*(write([80, -5.5]) for write in (awattar, energy_charts, tibber)))


@target
def prices_xml():
    return prices(a44(a44_series({1: 80, 2: -5.5})))


@target
def prices_csv():
    return prices(
        "start,end,eur_per_kwh\n2025-05-10T16:00Z,2025-05-10T17:00Z,0.3\n2025-05-10T17:00Z,2025-05-10T18:00Z,0.2\n",
        "Datum von;Datum bis;Deutschland/Luxemburg [€/MWh]\n"
        "26.10.2025 02:00;26.10.2025 02:00;1.080,5\n26.10.2025 02:00;26.10.2025 03:00;-3,5\n",
    )


@target
def certificate():
    trust = pki().trust_store()

    def parse(data):
        chain = parse_certificates(data, "file")
        lint_certificates([*chain, *identity().chain], "file", NOW)
        for ask in (describe.role_of, describe.use_of, describe.device_id_of, describe.is_quality_seal):
            ask(chain[0])
        trust.verify([*chain, *identity().chain], NOW)

    return Target([identity().certificate.public_bytes(Encoding.DER), to_pem([identity().certificate])], parse)


@target
def revocation_list():
    def parse(data):
        for crl in parse_crls(data, "file"):
            Crl.read(crl, "file").is_signed_by(identity().chain[0])

    return Target([each.public_bytes(Encoding.DER) for each in pki().refresh_crl(now=NOW)], parse)


@target
def certificate_request():
    return Target([make_csr(identity().key, "emt", "shop").public_bytes(Encoding.DER)], read_request)


@target
def key_file():
    return Target([key_file_content(identity().key)], as_file("key.pem", load_key))


def examples():
    folder = shutil.copytree(ROOT / "profiles" / "examples", scratch(), dirs_exist_ok=True)
    return [folder / f"{name}.yaml" for name in ("hks3", "hks5", "metering")]


@target
def profile_file():
    seeds = [path.read_bytes() for path in examples()]
    return Target(seeds, as_file("profiles.yaml", lambda path: validate_profiles(path, at=NOW)))


@target
def profile_command():
    return Target([profiles_to_json(load_profiles(path)) for path in examples()], profiles_from_json)


@target
def dialect_file():
    seeds = [path.read_bytes() for path in sorted((ROOT / "profiles" / "dialects").glob("*.yaml"))]
    return Target(seeds, as_file("dialect.yaml", load_dialect))


@target
def config_file():
    wallbox = {"address": "127.0.0.1", "poll_seconds": "10s", "usual_charge": {"energy_kwh": 9, "departure": "7:00"}}
    seed = dump_yaml({"site": "a", "state": "~/state", "wallboxes": [wallbox], "web": {"listen": "[::1]:0"}})
    return Target([seed.encode()], as_file("ems.yaml", lambda path: load_config(path, EmsConfig)))


@target
def scenario_file():
    seeds = [(ROOT / "lab" / "scenarios" / f"{name}.yaml").read_bytes() for name in ("demo", "bad-line")]
    return Target(seeds, as_file("scenario.yaml", load_scenario))


@target
def grid_readings():
    from smgwkit.grid import read_readings  # Loading pandapower takes seconds.
    from support.feeders import feeder

    network = feeder()[1]
    seed = b"time,element,id,side,quantity,value\n2025-05-11T20:00+02:00,load,a1,,p_w,1234.5\n"
    seed += b"11.05.2025 18:00,trafo,station,lv,v_v,230.94\n"
    return Target([seed], as_file("values.csv", lambda path: read_readings(path, network)))


@target
def grid_network():
    import pandapower

    from smgwkit.grid import read_network
    from support.feeders import feeder

    document = json.loads(pandapower.to_json(feeder()[0]))
    tables = document["_object"]
    for name in [name for name, table in tables.items() if '"data":[]' in str(table) or name == "std_types"]:
        del tables[name]  # So that damage hits what is read.
    return Target([json.dumps(document).encode()], as_file("network.json", read_network))
