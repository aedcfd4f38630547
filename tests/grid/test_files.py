import json
import pickle
import sys
from zoneinfo import ZoneInfo

import pandapower
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.base.errors import InputError
from smgwkit.grid import read_network, read_readings
from support.feeders import NOW, feeder

pytestmark = pytest.mark.filterwarnings("ignore")

HEADER = "time,element,id,side,quantity,value\n"
CLEAN = HEADER + "2025-05-11T20:00+02:00,load,a1,,p_w,1234.5\n2025-05-11T18:00Z,trafo,station,lv,v_v,230.94\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path, network = tmp_path_factory.mktemp("values") / "values.csv", feeder()[1]

    def read(content, zone=None):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        readings = read_readings(path, network, zone)
        return [(each.at, str(each.element), each.quantity, round(each.value, 5)) for each in readings]

    return read


@pytest.fixture(scope="module")
def network_json():
    return pandapower.to_json(feeder()[0])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        "sep=;\nExport\n\n" + CLEAN.upper().replace(",", ";").replace(".", ",").replace("1234", "1.234") + ";;;;;\n",
        CLEAN.replace("2025-05-11T20:00+02:00", "11.5.2025 20:00").replace(",", "\t"),
        CLEAN.replace("a1", "0.0").replace("1234.5", '"1,234.5"') + CLEAN + "2025-05-11T18:00Z,load,a2,,p_w,\n",
    ],
)
def test_values_are_read_however_they_were_saved(read, content):
    assert read(content) == [(NOW, "load 0 (a1)", "p", 1.2345), (NOW, "trafo 0 (station)", "v", 1.0)]


def test_a_time_without_offset_is_in_the_given_zone(read):
    assert read(HEADER + "2025-05-11 18:00,load,a1,,p_kw,1\n", ZoneInfo("UTC"))[0][0] == NOW


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b\n1,2\n", "no header"),
        (HEADER, "no values"),
        (CLEAN.replace("station", "statoin"), ":3: .*did you mean 'station'"),
        (CLEAN.replace("lv", ""), "needs the side hv or lv"),
        (CLEAN.replace("p_w", "kwh"), "none of p_w"),
        (CLEAN.replace("1234.5", "1234,5"), "decimal comma"),
        (CLEAN.replace("1234.5", "1e999"), "too large"),
        (HEADER.replace(",", ";") + "2025-05-11 18:00;load;a1;;p_w;1.234\n", "decimals or thousands"),
        (CLEAN.replace("2025-05-11T18:00Z", "2025-10-26 02:30"), "clock change"),
        (CLEAN.replace("2025-05-11T18:00Z", "05/11/2025 18:00"), "not a time"),
        (CLEAN + "2025-05-11T18:00Z,load,a1,,p_w,7\n", ":4: line 2 gives another value"),
    ],
)
def test_a_faulty_file_is_refused_with_line_and_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@given(st.integers(0, len(CLEAN)), st.integers(0, 12), st.text(',;"\n.-+:eE019 #\\ä', max_size=8))
def test_any_damage_gives_values_or_our_own_error(read, start, length, text):
    try:
        assert read(CLEAN[:start] + text + CLEAN[start + length :])
    except InputError as error:
        assert "values.csv" in str(error)


def test_a_network_file_gives_the_same_matrix_and_nothing_that_it_names_is_imported(tmp_path, network_json):
    document = json.loads(network_json)
    document["_object"]["controller"] = {"_module": "this", "_class": "function", "_object": "s"}
    (tmp_path / "net.json").write_text(json.dumps(document), encoding="utf-8-sig")
    assert abs(read_network(tmp_path / "net.json").admittances - feeder()[1].admittances).max() < 1e-9
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    ("content", "cause"),
    [(pickle.dumps({}), "pickle"), (b"{", "not JSON"), (b"[" * 100_000, "not JSON"), (b"[]", "not a network")],
    ids=["pickle", "torn", "deep", "other"],
)
def test_other_files_are_no_network(tmp_path, content, cause):
    (tmp_path / "net.json").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_network(tmp_path / "net.json")


def test_a_network_that_nothing_feeds_is_refused(tmp_path):
    net, _ = feeder()
    net.ext_grid.in_service = False
    pandapower.to_json(net, str(tmp_path / "net.json"))
    with pytest.raises(InputError, match="nothing feeds"):
        read_network(tmp_path / "net.json")


def test_the_command_finds_the_overload_in_the_example(smgwkit, tmp_path):
    network, values, _ = smgwkit("grid", "example", tmp_path).out.split()
    outcome = smgwkit("grid", "estimate", network, values, "--format", "json")
    fullest = max(json.loads(outcome.out)["branches"], key=lambda branch: branch["loading_percent"])
    assert (fullest["element"], round(fullest["loading_percent"])) == ("trafo", 104)
    outcome = smgwkit("grid", "estimate", network, values, "--at", "2020-01-01 12:00")
    assert (outcome.status, outcome.out) == (2, "")
    assert "unobservable" in outcome.err
