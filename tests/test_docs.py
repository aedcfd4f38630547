"""The README and the docs: what can run alone is run, and the rest is checked against the code.

docs/your-own-device.md, docs/pytest.md and the JSON of docs/messages.md are run beside the code that they describe.
"""

import ast
import json
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

import httpx
import pytest
from pydantic import ValidationError

from smgwkit.base.documents.reading import read_document
from support.command_line import all_commands, is_group, parse, split_command
from support.manual import PAGES, ROOT, Terminal, anchors, blocks, commands, prose
from support.peers import program, wait_until

MODELS = [
    "aemp.config.AempConfig",
    "aemp.front.config.FrontConfig",
    "aemp.metering.receiver.ReceiverConfig",
    "ems.config.EmsConfig",
    "ems.sources.aemp.config.AempLinkConfig",
    "gateway.config.GatewayConfig",
    "gwa.config.GwaConfig",
    "lab.runner.scenario.ScenarioFile",
    "profiles.dialect.Dialect",
    "profiles.ProfileSet",
    "wire.prices.tariff.Tariff",
    "grid.control.GridControlConfig",  # Last, since it is slow to import.
]
OTHER_SECTIONS = {"AempConfig": {"broker": {"urls": ["mqtt://127.0.0.1:1883"]}}}


@pytest.fixture
def terminal(smgwkit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        yield Terminal(smgwkit, stack)


def save(page, language, name, number=0):
    Path(name).write_text(blocks(language, page=page)[number].text)


def interrupt(terminal):
    for process, log in reversed(terminal.servers.values()):
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
        assert "Traceback" not in log.read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_links_every_page():
    readme = prose(ROOT / "README.md")
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name}" not in readme] == []


def test_commands_in_examples_exist_with_their_options():
    typed = [re.split(r" [>|&]", command)[0] for command in commands() if command.startswith("smgwkit ")]
    assert len(typed) > 50
    for command in typed:
        name, values = parse(shlex.split(command)[1:])
        required = {parameter.name for parameter in all_commands()[name].params if parameter.required}
        assert [key for key in required if not values.get(key)] == [], command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_in_the_text_exist_with_their_options(page):
    for mention in re.findall(r"`smgwkit\s([^`]+)`", prose(page)):
        name, rest = split_command(mention.split())
        command = all_commands()[name]
        assert not (is_group(command) and rest and re.fullmatch("[a-z][a-z-]*", rest[0])), mention
        known = {"--help", *(option for each in command.params for option in (*each.opts, *each.secondary_opts))}
        assert set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", mention)) <= known, mention


def test_make_targets_exist():
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert {command.split()[1] for command in commands() if command.startswith("make ")} <= set(targets)


@pytest.mark.parametrize("block", blocks("python"), ids=str)
def test_python_examples_parse_and_their_imports_exist(block):
    for node in ast.walk(ast.parse(block.text)):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                assert hasattr(import_module(node.module), alias.name)


@pytest.mark.parametrize("block", blocks("yaml"), ids=str)
def test_config_excerpts_fit_a_model(block, tmp_path, stock_pki):
    for name in re.findall(r"certificate: (\w+\.crt)", block.text):
        shutil.copy(stock_pki.identity("cls", "han").certificate_path, tmp_path / name)
    (tmp_path / "excerpt.yaml").write_text(block.text)
    data, complaints = read_document(tmp_path / "excerpt.yaml").data, []
    for module, _, name in (model.rpartition(".") for model in MODELS):
        model = getattr(import_module(f"smgwkit.{module}"), name)
        if set(data) <= {field.alias or key for key, field in model.model_fields.items()}:
            try:
                model.model_validate(OTHER_SECTIONS.get(name, {}) | data, context={"folder": tmp_path})
                return
            except ValidationError as error:
                # An excerpt may leave out other sections, but what it shows must be whole.
                faults = [each for each in error.errors() if each["type"] != "missing" or len(each["loc"]) > 1]
                if not faults:
                    return
                complaints.append(f"{name}: {faults}")
    pytest.fail("\n".join(complaints) or f"no model has the keys {list(data)}")


@pytest.mark.parametrize("block", blocks("json"), ids=str)
def test_json_examples_parse(block):
    assert json.loads(block.text)


def test_the_readmes_commands(terminal):
    # `make demo` is run from the wheel, in test_wheel.py, and each bundled scenario on every HKS in test_scenarios.py.
    typed = [command for command in commands("README.md") if command.startswith("smgwkit ")]
    printed = [terminal.type(command.replace("lab run", "lab run --hks 3")) for command in typed]
    assert any("PASS" in each for each in printed)
    wait_until(Path("mylab/lab.json").exists, "the lab")
    interrupt(terminal)


def test_the_four_programs_with_mosquitto(terminal):
    program("mosquitto")
    program("openssl")
    for path in shutil.copytree(ROOT / "examples/config", Path("examples/config")).iterdir():
        path.write_text(terminal.on_free_ports(path.read_text()))
    set_up, run, steer = blocks("sh", page="programs.md")
    for command in set_up.commands:
        terminal.type(command)
    dialled = re.findall(r"127\.0\.0\.1:(\d+)", Path("profiles.yaml").read_text())
    assert set(map(int, dialled)) <= set(terminal.ports.values()), "the page leaves a port to a default"
    for command in run.commands:
        terminal.type(command)

    def site():
        return json.loads(terminal.type("smgwkit aemp sites aemp.yaml --format json"))["sites"][0]

    wait_until(lambda: site()["connected"], "the site", timeout_s=120)
    tunnels, phase, sites, records = steer.commands
    assert "HKS3" in terminal.type(tunnels)
    assert "wan-management" in terminal.type(blocks("sh", page="gateway.md")[0].commands[-1])
    terminal.type(phase)
    wait_until(lambda: site()["acknowledged"] and "red" in terminal.type(records), "the red phase")
    assert "red" in terminal.type(sites)
    for address in re.findall(r"`(http://127[^`]+)`", prose(ROOT / "docs/programs.md")):
        as_browser = {"headers": {"Accept": "text/html"}, "follow_redirects": True, "trust_env": False, "timeout": 60}
        assert httpx.get(terminal.on_free_ports(address), **as_browser).status_code == 200
    interrupt(terminal)


@pytest.mark.smgw(hks=4)
def test_curl_asks_the_gwa_for_a_tunnel(terminal, smgw_lab, monkeypatch):
    program("curl")
    monkeypatch.chdir(smgw_lab.folder)
    monkeypatch.setenv("no_proxy", "gwa.lab")
    [curl] = [command for command in commands("gateway.md") if command.startswith("curl ")]
    # Our aEMP asks for a tunnel too, and the newer request would replace the older one's.
    smgw_lab.wait_until(lambda: smgw_lab.site().connected)
    printed = terminal.type(curl.replace("PORT", str(smgw_lab.address("gwa.api")[1])))
    assert json.loads(printed.splitlines()[0]).keys() >= {"proxy_id", "opened_at", "expires_at"}


@pytest.mark.parametrize("part", ["cls", "aemp"])
def test_an_example_program_without_a_lab_says_how_to_start_one(part, tmp_path):
    command = [sys.executable, ROOT / f"examples/own_{part}.py", "nolab"]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 1
    assert ran.stderr == f"nolab/lab.json: no such file; first run: smgwkit lab up nolab --external {part}\n"


def test_the_aemps_page(terminal):
    program("curl")
    terminal.type("smgwkit pki init pki")
    Path("aemp.yaml").write_text(terminal.on_free_ports(blocks("yaml", page="aemp.md")[0].text))
    printed = [terminal.type(command) for command in blocks("sh", page="aemp.md")[0].commands]
    assert "house-1" in printed[-1]


def test_the_pki_page(terminal):
    first, exports, with_token = blocks("sh", page="pki.md")
    for command in (*first.commands, "echo changeit > password.txt", *exports.commands):
        terminal.type(command)
    for block in blocks("python", page="pki.md"):
        exec(block.text, {})
    assert Path("my-pki/issued/shop.emt/tls.crt").exists()
    terminal.type("smgwkit pki issue pki emt shop --broken wrong-curve")
    [lint] = blocks("console", page="pki-lint.md")
    assert terminal.type(lint.commands[0], status=1) == lint.text.split("\n", 1)[1]
    terminal.type("rm -r pki; echo 123456789012 > pin.txt; echo 210987654321 > puk.txt")
    terminal.type("smgwkit keys create ca.token --pin-file pin.txt --puk-file puk.txt")
    terminal.type(with_token.commands[0])


def test_the_pages_on_profiles_and_dialects(terminal):
    for command in (*commands("profiles.md"), *commands("dialects.md")):
        terminal.type(command, status=1 if "--vendor theben" in command else 0)
    [block], names = blocks("python", page="profiles.md"), {}
    exec(block.text, names)
    assert names["profiles"].proxy


def test_the_pages_on_prices_and_planning(terminal):
    save("prices.md", "csv", "Gro_handelspreise.csv")
    save("prices.md", "yaml", "tariff.yaml")
    save("planning.md", "json", "request.json")
    for command in commands("prices.md"):
        terminal.type(command)
    assert json.loads(terminal.type("smgwkit plan request.json --format json"))["cost_eur"] == pytest.approx(4.2)
    shutil.copy("made-up.json", "prices.csv")
    assert "2 nights" in terminal.type(commands("planning.md")[0])


def test_the_keys_page(terminal, monkeypatch):
    for name in ("PIN", "SITE_PIN", "AEMP_PIN"):  # In place of the prompts.
        monkeypatch.setenv(f"SMGWKIT_{name}", "123456789012")
    monkeypatch.setenv("SMGWKIT_PUK", "210987654321")
    Path("house-1.pin").write_text("123456789012")
    printed = [terminal.type(command) for command in blocks("console", page="keys.md")[0].commands]
    assert "house-1" in printed[-1].split("pairing")[1]


def test_the_scenarios_page(terminal):
    listing, copy, run = commands("scenarios.md")[:3]
    assert "wan-outage" in terminal.type(listing)
    terminal.type(copy)
    save("scenarios.md", "yaml", "mine.yaml")
    assert "PASS" in terminal.type(run)


def test_the_grid_page(terminal):
    example, estimate = commands("grid.md")[:2]
    terminal.type(example)
    terminal.type(estimate)
    assert "loadbus_3_16" in Path("state.txt").read_text()


def test_the_lab_from_python(terminal, capsys):
    [block] = blocks("python", page="lab.md")
    exec(block.text, {})
    assert "red has arrived" in capsys.readouterr().out
