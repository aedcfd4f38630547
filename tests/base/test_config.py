from pathlib import Path
from typing import Annotated, Literal

import pytest
from pydantic import Field

from smgwkit.base.address import Address
from smgwkit.base.config import ConfigModel, ConfigPath, Seconds, Secret, dump_config, load_config, parse_seconds
from smgwkit.base.errors import InputError


class Wallbox(ConfigModel):
    kind: Literal["wallbox"]
    max_w: float = 11000


class Battery(ConfigModel):
    kind: Literal["battery"]
    capacity_kwh: float


class Config(ConfigModel):
    version: Literal[1] = 1
    state: ConfigPath | None = None
    listen: Address | None = None
    wait_seconds: Seconds | None = 5
    password: Secret | None = None
    name: str = ""
    devices: list[Annotated[Wallbox | Battery, Field(discriminator="kind")]] = Field(default_factory=list)


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write_and_load(text, name="c.yaml"):
        Path(name).write_text(text)
        return load_config(Path(name), Config)

    return write_and_load


@pytest.mark.parametrize(
    ("given", "seconds"), [(172800, 172800), ("48h", 172800), ("2 D", 172800), ("1h 30min", 5400), ("100ms", 0.1)]
)
def test_durations(given, seconds):
    assert parse_seconds(given) == seconds


@pytest.mark.parametrize("given", [True, -1, "12:30", "1,5h", "172.800", "48 hours later", "", float("nan"), 10**400])
def test_what_is_no_duration(given):
    with pytest.raises(ValueError, match=r"duration|ambiguous"):
        parse_seconds(given)


def test_a_config_reads_back_as_it_was_written(load, tmp_path):
    config = load("state: data/x.db\nlisten: '[::1]:80'\nwait_seconds:\npassword: 0123\ndevices: [{kind: wallbox}]")
    assert (config.state, config.wait_seconds) == (tmp_path / "data/x.db", None)
    assert config.password.get_secret_value() == "0123"
    assert load(dump_config(config)) == config


def test_every_fault_has_its_line_and_cause(load):
    with pytest.raises(InputError) as refusal:
        load("listen: nowhere\npassword: true\ndevices:\n- kind: battery\n  capacity: 5\n- kind: battery\n")
    assert str(refusal.value).split("\n") == [
        "c.yaml:1: listen: 'nowhere' needs a port from 0 to 65535, as in 127.0.0.1:1080",
        "c.yaml:2: password: should be text; put it in quotes",
        "c.yaml:5: devices[0].capacity: unknown field; did you mean 'capacity_kwh'?",
        "c.yaml:6: devices[1].capacity_kwh: this field is required",
    ]


@pytest.mark.parametrize(
    ("value", "cause"), [("true", "should be a number"), ("4.200", "write 4200 or 4.2"), ("'4,2'", "with a point")]
)
def test_no_number_is_guessed(load, value, cause):
    with pytest.raises(InputError, match=cause):
        load(f"devices: [{{kind: wallbox, max_w: {value}}}]")


def test_a_json_number_does_not_become_other_text(load):
    with pytest.raises(InputError, match="put it in quotes"):
        load('{"name": 1.10}', "c.json")


def test_the_version_may_stand_in_quotes(load):
    assert load('version: "1"').version == 1


def test_a_stray_byte_is_placed_at_its_line(tmp_path):
    (path := tmp_path / "c.yaml").write_bytes("name: Küche\n".encode() + b"# \xff\n")
    with pytest.raises(InputError) as refusal:
        load_config(path, Config)
    assert str(refusal.value).startswith(f"{path}:2: not readable as text")


def test_an_address_without_a_value_is_named_so(tmp_path):
    class Listening(ConfigModel):
        listen: Address

    (path := tmp_path / "c.yaml").write_text("listen:")
    with pytest.raises(InputError, match="has no value, but should be host:port"):
        load_config(path, Listening)
