"""Every path on the command line, given what people get wrong."""

import inspect
import random
import re
import shutil
import socket
import typing
from pathlib import Path

import pytest

from support.command_line import all_commands, is_group, parse

# In each line one word is the path under test, and all else is right:
# FILE is read, FOLDER is a folder that is read, NEW_FILE is written, NEW_FOLDER is a folder that is made.
# SECRET is read, and any text will do. `a|b` makes a line for each. CLOSED is a port of ours that takes no call.
TABLE = """
demo --prices FILE
demo --report NEW_FILE
plan FILE
backtest FILE
backtest prices.csv --house|--tariff FILE
backtest prices.csv --report NEW_FILE
prices show FILE
prices show prices.csv --tariff FILE
lab up NEW_FOLDER
lab up mylab --vendor|--prices FILE
lab connect FOLDER
lab run FILE
lab run demo --prices FILE
lab run demo --report NEW_FILE
lab run demo --dir NEW_FOLDER
lab new demo NEW_FILE
check cls|aemp|gateway CLOSED --pki FOLDER
check cls|gateway CLOSED --pki pki --certificate FILE
check cls|aemp|gateway CLOSED --pki pki --trace|--report NEW_FILE
check cls|aemp|gateway CLOSED --pki pki --trusts|--vendor FILE
check gateway CLOSED --pki pki --output NEW_FILE
pki init NEW_FOLDER
pki variants FOLDER
pki init new --pin-file pin --token FILE
pki init new --token a.token --pin-file SECRET
pki issue FOLDER emt shop
pki issue pki emt shop --into NEW_SUBFOLDER
pki issue pki emt shop --use sig --pin-file pin --token FILE
pki issue pki emt shop --use sig --token a.token --pin-file SECRET
pki sign FOLDER emt shop.csr --output shop.crt
pki sign pki emt FILE --output shop.crt
pki sign pki emt shop.csr --output NEW_FILE
pki list|crl|rollover FOLDER
pki renew|revoke FOLDER aemp
pki renew|revoke pki NAME_OR_FILE
pki commission FOLDER EKIT0000000001
pki verify FILE --pki pki
pki verify pki/aemp/tls.crt --pki FOLDER
pki verify pki/aemp/tls.crt --trust FILE
pki verify pki/aemp/tls.crt --trust pki/trust.crt --crl|--untrusted FILE
pki export FILE out.pem
pki export pki/aemp/tls.crt NEW_FILE --as pem
pki export pki/aemp/tls.crt out.pem --key FILE
pki export pki/aemp/tls.crt out.p12 --with-key --password-file SECRET
pki lint FILE
keys create NEW_FILE --kdf-cost 10
keys create new.token --kdf-cost 10 --pin-file|--puk-file SECRET
keys personalise house --site-token FILE --aemp-token a.token
keys personalise house --site-token b.token --aemp-token FILE
keys personalise house --site-token b.token --aemp-token a.token --site-pin-file|--aemp-pin-file SECRET
keys status|change-pin|unblock FILE
keys status a.token --pin-file SECRET
keys change-pin a.token --pin-file|--new-pin-file SECRET
keys unblock a.token --puk-file|--new-pin-file SECRET
profiles validate|dialects FILE_OR_FOLDER
profiles validate profiles.yaml --vendor|--trust FILE
profiles validate profiles.yaml --trust pki/trust.crt --crl FILE
profiles dialects profiles.yaml --trust FILE
profiles dialects profiles.yaml --dialects ANY_FOLDER
profiles convert FILE_OR_FOLDER --vendor wan-cls
profiles convert profiles.yaml --vendor FILE
profiles convert profiles.yaml --vendor wan-cls --trust FILE
profiles convert profiles.yaml --vendor wan-cls --output NEW_FILE
profiles new --pki FOLDER
profiles new --pki pki --cls-certificate|--vendor FILE
profiles new --pki pki --output NEW_FILE
gateway run FILE
gwa run|list|get|tunnels|open|close|commission|logs FILE
gwa put|delete FILE profiles.yaml
gwa put gwa.yaml FILE_OR_FOLDER
ems run|records FILE
aemp run|front|commands|sites|groups|recovery FILE
aemp enrol FILE house pki/gateway/tls.crt
aemp enrol aemp.yaml house FILE
aemp remove|readings|rotate FILE house
aemp phase FILE red --all
aemp cancel FILE 1
tunnel cls|aemp FILE --forward CLOSED
meter decode|receive|values|losses FILE
meter readout FILE EKIT0000000001 daily --reason test
grid example NEW_FOLDER
grid estimate FILE measurements.csv
grid estimate network.json FILE
grid control FILE --dry-run
grid study estimation|frequency|appliances|powerline --report NEW_FILE
"""
# Each wrong path, and the words of which the cause must have one.
MISSING = {"missing.yaml": "no such|not exist|neither|no .* (here|there)|found no|holds no|has no|is no PKI"}
NO_TEXT = MISSING | {"empty.yaml": "empty", "folder.yaml": "folder|no such file", "noise.yaml": r"\w+ \w+"}
UNDER_A_FILE = {"letter.yaml/out.yaml": "not a (folder|directory)"}
WRONG = {
    "FILE": NO_TEXT | {"letter.yaml": r"\w+ \w+", "other.yaml": r"\w+ \w+"},
    "SECRET": NO_TEXT,
    "FOLDER": MISSING | {"folder.yaml": r"\w+ \w+", "letter.yaml": r"\w+ \w+"},
    "NEW_FILE": UNDER_A_FILE | {"folder.yaml": "folder|directory|exists"},
    "NEW_FOLDER": UNDER_A_FILE | {"letter.yaml": "not a (folder|directory)|a file"},
}
WRONG |= {
    "FILE_OR_FOLDER": WRONG["FILE"] | {"folder.yaml": "no YAML"},
    "NAME_OR_FILE": WRONG["FILE"] | dict.fromkeys(("missing.yaml", "folder.yaml"), "issued no certificate"),
    "ANY_FOLDER": MISSING | {"letter.yaml": "not a directory"},
    "NEW_SUBFOLDER": {"trust.crt/below": "a file and a folder"},
}
ROOT = Path(__file__).parents[2]


def expand(words):
    return [[]] if not words else [[first, *rest] for first in words[0].split("|") for rest in expand(words[1:])]


LINES = [words for line in TABLE.strip().splitlines() for words in expand(line.split())]


def takes_a_path(command, parameter):
    hint = str(typing.get_type_hints(inspect.unwrap(command.callback))[parameter.name])
    described = f"{parameter.metavar} {parameter.help}"
    return "Path" in hint or bool(
        re.search(r"\bstr\b", hint) and re.search(r"(?i)file\b(?<!profile)(?!')|config|folder", described)
    )


def test_the_table_has_every_path_of_every_command():
    covered = set()
    for words in LINES:
        name, values = parse(words)
        covered |= {(name, key) for key, value in values.items() if set(re.findall(r"\w+", str(value))) & set(WRONG)}
    wanted = {
        (name, parameter.name)
        for name, command in all_commands().items()
        if not is_group(command)
        for parameter in command.params
        if takes_a_path(command, parameter)
    }
    assert len(wanted) > 100
    assert sorted(wanted - covered) == []


@pytest.fixture(scope="module")
def closed_port():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture(scope="module")
def good_files(tmp_path_factory, stock_pki, closed_port):
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    from smgwkit.cli.main import main
    from smgwkit.pki.keys import create_token

    folder = tmp_path_factory.mktemp("good")
    shutil.copytree(stock_pki.trust_path.parent, folder / "pki")
    for name in ("gwa.yaml", "aemp.yaml"):
        text = (ROOT / "examples/config" / name).read_text()
        (folder / name).write_text(re.sub(r"127\.0\.0\.1:\d+", closed_port, text))
    (folder / "pin").write_text("123456789012")
    for name in ("a.token", "b.token"):
        create_token(folder / name, pin="123456789012", puk="210987654321", kdf_cost=10)
    (folder / "prices.csv").write_text("Zeit;Preis (ct/kWh)\n11.05.2025 00:00;12,5\n11.05.2025 01:00;-0,8\n")
    request = x509.CertificateSigningRequestBuilder().subject_name(x509.Name.from_rfc4514_string("CN=shop.EMT"))
    request = request.sign(ec.generate_private_key(ec.BrainpoolP256R1()), hashes.SHA256())
    (folder / "shop.csr").write_bytes(request.public_bytes(serialization.Encoding.PEM))
    with pytest.raises(SystemExit, match="0"):
        main(["profiles", "new", "--pki", str(folder / "pki"), "-o", str(folder / "profiles.yaml")])

    (folder / "empty.yaml").touch()
    (folder / "folder.yaml").mkdir()
    (folder / "noise.yaml").write_bytes(random.Random(1).randbytes(2000))
    (folder / "letter.yaml").write_text("Dear neighbour,\n\nyour car is in my drive again.\n")
    (folder / "other.yaml").write_text("services:\n  web:\n    image: nginx\n")
    return folder


@pytest.mark.parametrize("words", LINES, ids=" ".join)
def test_a_wrong_path_is_refused_by_name_and_cause(words, good_files, closed_port, smgwkit, tmp_path, monkeypatch):
    # The PKI is most of the files, so a line gets it only if it names it, or a file that refers to it.
    needs_pki = any(re.match(r"pki\b|\w+\.yaml", word) for word in words[1:])
    left_out = None if needs_pki else shutil.ignore_patterns("pki")
    monkeypatch.chdir(shutil.copytree(good_files, tmp_path / "here", ignore=left_out))
    for name in ("PIN", "SITE_PIN", "AEMP_PIN", "NEW_PIN"):
        monkeypatch.setenv(f"SMGWKIT_{name}", "123456789012")
    monkeypatch.setenv("SMGWKIT_PUK", "210987654321")
    if "network.json" in words:
        import pandapower

        from support.feeders import feeder

        pandapower.to_json(feeder()[0], "network.json")
    [kind] = set(words) & set(WRONG)
    problems = []
    for path, cause in WRONG[kind].items():
        ran = smgwkit(*({kind: path, "CLOSED": closed_port}.get(word, word) for word in words))
        said = ran.err + ran.out
        # Only what is there can be at fault. Anything else could not be examined.
        statuses = (1, 2) if "other.yaml" in WRONG[kind] and path not in ("missing.yaml", "folder.yaml") else (2,)
        named = [line for line in said.splitlines() if path in line and not line.startswith("Starting")]
        if ran.status not in statuses or not re.search(cause, " ".join(named).replace(path, ""), re.IGNORECASE):
            problems.append(f"{path}: status {ran.status}: {said[:300]}")
        assert "Traceback" not in said
    assert not problems, "\n".join(problems)
