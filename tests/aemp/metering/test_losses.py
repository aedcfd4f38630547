from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.aemp.metering.losses import FeederConfig, MeteringPoint, balance_feeder
from smgwkit.aemp.metering.readings import ReadingStore
from smgwkit.base.errors import ProtocolError
from smgwkit.wire.meters.reports import EXPORT_WH, IMPORT_WH, Report, Value, parse_report

START = datetime(2025, 6, 1, tzinfo=UTC)
TRANSFORMER, A, B = (MeteringPoint(gateway="G", metering_point=name) for name in "tab")
FEEDER = FeederConfig(name="north", transformer=TRANSFORMER, sites=[A, B])


def series(*counts, obis=IMPORT_WH, serial="1", first=0):
    return [
        Value(
            at=START + timedelta(minutes=15 * slot),
            meter=serial,
            serial=serial,
            obis=obis,
            value=count,
            unit="Wh",
            status="silent" if count is None else "ok",
        )
        for slot, count in enumerate(counts, start=first)
    ]


REPORT = Report(id="0" * 32, taf=7, metering_point="a", reason="", created_at=START, values=series(1, None))


@pytest.mark.parametrize(
    ("b", "expected"),
    [
        (series(0, 480, 600, 1500), [("balanced", 20), ("loss", 380), ("surplus", -400)]),
        (series(0, None, 1000, 1500), [("balanced", 0), ("balanced", 0)]),
        (series(None, 500, 1000), [("unknown", None), ("balanced", 0), ("unknown", None)]),
        ([], [("unknown", None)]),
        (series(0, 500) + series(7, 507, serial="2", first=2), [("balanced", 0), ("unknown", None), ("balanced", 0)]),
        (series(0, 500) + series(7, 507, 1007, serial="2", first=1), [("balanced", 0)] * 3),
        (series(0, 500, 3, 503), [("balanced", 0), ("unknown", None), ("balanced", 0)]),
        (series(0, 900, 1800, 2700) + series(0, 400, None, 1200, obis=EXPORT_WH), [("balanced", 0)] * 2),
        (
            series(0, 900, 1800, 2700) + series(0, obis=EXPORT_WH) + series(1200, obis=EXPORT_WH, first=3),
            [("balanced", 0)],
        ),
    ],
    ids=[
        "verdicts",
        "gap",
        "edges",
        "nothing",
        "exchange",
        "orderly exchange",
        "fall",
        "feed-in",
        "feed-in read less often",
    ],
)
def test_balances(b, expected):
    values = {TRANSFORMER: series(0, 1000, 2000, 3000), A: series(100, 600, 1100, 1600), B: b}
    assert [(each.verdict, each.loss_wh) for each in balance_feeder(FEEDER, values)] == expected


def test_a_repeated_report_counts_once_and_only_for_its_gateway(tmp_path):
    with closing(ReadingStore(tmp_path / "readings.db")) as store:
        assert [store.add(gateway, REPORT, b"", START) for gateway in "GGH"] == [True, False, True]
        assert [each.value.value for each in store.values(A)] == [1, None]


def test_a_gap_with_a_value_is_refused():
    with pytest.raises(ProtocolError, match="gap"):
        parse_report(REPORT.model_dump_json().replace('"ok"', '"silent"').encode())


@given(st.integers(0, 400), st.binary(max_size=8))
def test_bad_reports_give_only_our_errors(place, noise):
    data = REPORT.model_dump_json().encode()
    with suppress(ProtocolError):
        parse_report(data[:place] + noise + data[place + 1 :])
