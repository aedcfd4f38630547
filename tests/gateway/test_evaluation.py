"""The TAFs without sockets: readings in, values out."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from smgwkit.gateway.metering.evaluation import Evaluation, EvaluationState
from smgwkit.gateway.metering.reader import Capture, gap
from smgwkit.gateway.metering.timetable import Timetable, covers
from smgwkit.profiles.models.metering import EvaluationProfile, MeterProfile
from smgwkit.wire.meters.reports import Status, Value
from support.metering import IMPORT, evaluation_profile

DAY_AND_NIGHT = [{"at": "06:00", "tariff": 1}, {"at": "22:00", "tariff": 2}]
HOUR = timedelta(hours=1)


def at(text):
    return datetime.fromisoformat(text).astimezone(UTC)


def one_kilowatt(_meter, moment):
    return "A", round((moment - at("2025-01-01T00:00Z")) / HOUR * 1000)


def run(taf, start, end, count=one_kilowatt, *, meters=None, off=None, **fields):
    """Give all values that were due, and all that were kept. The state goes through JSON at each step."""
    meters = {
        name: MeterProfile(id=name, protocol="M-Bus", values=[{"obis": IMPORT}], **extra)
        for name, extra in (meters or {"house": {}}).items()
    }
    fields = {"channels": [{"meter": name, "obis": IMPORT} for name in meters], "billing_period_months": 1, **fields}
    timetable = Timetable(
        EvaluationProfile(**evaluation_profile("p", taf, valid_from=start, valid_until=end, **fields)), meters
    )
    state, moment, due, kept = EvaluationState(), at(start) - HOUR, [], []
    while moment := timetable.next_after(moment):
        if off and at(off[0]) <= moment < at(off[1]):
            continue
        captures = {name: capture(meter, moment, count) for name, meter in meters.items() if covers(meter, moment)}
        evaluation = Evaluation(timetable, EvaluationState.model_validate_json(state.model_dump_json()))
        outcome = evaluation.advance(moment, captures)
        assert evaluation.advance(moment, captures).due == []  # as after a clock that was set back
        state, due, kept = evaluation.state, due + outcome.due, kept + outcome.kept
    return due, kept


def capture(meter, moment, count):
    if (counted := count(meter.id, moment)) is None:
        return gap(meter, moment, Status.SILENT, "")
    value = Value(at=moment, meter=meter.id, serial=counted[0], obis=IMPORT, value=Decimal(counted[1]), unit="Wh")
    return Capture(meter, (value,), counted[0])


def registers(values):
    last = [value for value in values if value.kind == "register" and value.at == values[-1].at]
    return {int(value.obis.rpartition(".")[2]): value.value for value in last}, last[0].status


@pytest.mark.parametrize(
    ("start", "end", "night_hours"),
    [("2025-03-30T00:00+01:00", "2025-03-31T00:00+02:00", 7), ("2025-10-26T00:00+02:00", "2025-10-27T00:00+01:00", 9)],
)
def test_days_on_which_the_clocks_change(start, end, night_hours):
    due, _ = run(2, start, end, switches=DAY_AND_NIGHT)
    assert registers(due) == ({0: 1000 * (16 + night_hours), 1: 16_000, 2: 1000 * night_hours, 63: 0}, "ok")
    series, _ = run(7, start, end, registration_period_seconds=900)
    assert [each.value - series[0].value for each in series] == [250 * n for n in range(4 * (16 + night_hours) + 1)]
    _, daily = run(6, start, end)
    assert [each.at for each in daily] == [at(start), at(end)]


@pytest.mark.parametrize(
    ("start", "end", "wh"),
    [
        ("2025-03-30T00:00+01:00", "2025-03-31T00:00+02:00", 250),
        ("2025-10-26T00:00+02:00", "2025-10-27T00:00+01:00", 1750),
    ],
)
def test_a_switch_inside_the_hour_that_is_skipped_or_repeated(start, end, wh):
    due, _ = run(2, start, end, switches=[{"at": "02:30", "tariff": 1}, {"at": "03:15", "tariff": 2}])
    assert registers(due)[0][1] == wh


def test_weekends_and_seasons():
    switches = [
        {"at": "00:00", "tariff": 2, "days": ["sat"]},
        {"at": "00:00", "tariff": 1, "days": ["mon"], "months": [6]},
    ]
    due, _ = run(2, "2025-05-30T00:00+02:00", "2025-06-03T00:00+02:00", switches=switches)
    assert registers(due)[0] == {0: 96_000, 1: 24_000, 2: 72_000, 63: 0}


@pytest.mark.parametrize("cause", ["silent", "off"])
@pytest.mark.parametrize(
    ("silent", "expected"),
    [
        (("10:00", "12:00"), {0: 24_000, 1: 16_000, 2: 8000, 63: 0}),
        (("21:15", "23:00"), {0: 24_000, 1: 15_000, 2: 7000, 63: 2000}),
        (("05:15", "23:00"), {0: 24_000, 1: 0, 2: 6000, 63: 18_000}),
    ],
)
def test_energy_of_a_gap_across_a_switch_goes_to_the_error_register(cause, silent, expected):
    span = [f"2025-06-02T{time}+02:00" for time in silent]

    def count(meter, moment):
        return None if at(span[0]) <= moment < at(span[1]) else one_kilowatt(meter, moment)

    off = span if cause == "off" else None
    due, _ = run(2, "2025-06-02T00:00+02:00", "2025-06-03T00:00+02:00", count, off=off, switches=DAY_AND_NIGHT)
    assert registers(due) == (expected, "ok")


def test_taf_1_sends_only_at_the_ends_of_periods_and_marks_a_gap_there():
    end_of_march = at("2025-04-01T00:00+02:00")

    def count(meter, moment):
        return None if moment == end_of_march else one_kilowatt(meter, moment)

    due, _ = run(1, "2025-03-30T00:00+01:00", "2025-04-02T00:00+02:00", count)
    totals = [(value.at, value.value, value.status) for value in due if value.kind == "register"]
    assert totals == [
        (at("2025-03-30T00:00+01:00"), 0, "ok"),
        (end_of_march - HOUR / 4, 46_750, "ok"),
        (end_of_march, None, "silent"),
        (at("2025-04-02T00:00+02:00"), 71_000, "ok"),
    ]


def test_taf_1_adds_and_subtracts_meters():
    channels = [{"meter": "main", "obis": IMPORT}, {"meter": "sub", "obis": IMPORT, "subtract": True}]

    def count(meter, moment):
        return meter, 5000 + 300 * moment.hour if meter == "main" else 100 * moment.hour

    due, _ = run(1, "2025-06-02T00:00Z", "2025-06-02T10:00Z", count, meters={"main": {}, "sub": {}}, channels=channels)
    assert [(value.kind, value.value) for value in due[-2:]] == [("sum", 7000), ("register", 2000)]


def exchanged_at_noon(meter, moment):
    hours = (moment - at("2025-06-02T12:07Z")) / HOUR
    return (
        ("B", round(900_000 + 1200 * hours)) if meter != "old" and hours >= 0 else ("A", round(50_000 + 1200 * hours))
    )


def test_an_orderly_exchange_loses_nothing():
    meters = {"old": {"valid_until": "2025-06-02T12:07Z"}, "new": {"valid_from": "2025-06-02T12:07Z"}}
    due, _ = run(2, "2025-06-02T10:00Z", "2025-06-02T14:00Z", exchanged_at_noon, meters=meters, switches=DAY_AND_NIGHT)
    assert registers(due) == ({0: 4800, 1: 4800, 2: 0, 63: 0}, "ok")


def test_an_unannounced_exchange_invents_nothing_and_is_marked():
    due, _ = run(1, "2025-06-02T10:00Z", "2025-06-02T14:00Z", exchanged_at_noon)
    assert registers(due) == ({0: 4800 - 300}, "incomplete")


@pytest.mark.parametrize(("low_hours", "expected"), [(0.2, ({0: 4000}, "ok")), (9, ({0: 1750}, "incomplete"))])
def test_a_reading_that_falls_is_not_counted(low_hours, expected):
    def count(meter, moment):
        return ("A", 0) if 0 <= (moment - at("2025-06-02T12:00Z")) / HOUR < low_hours else one_kilowatt(meter, moment)

    assert registers(run(1, "2025-06-02T10:00Z", "2025-06-02T14:00Z", count)[0]) == expected


def test_a_threshold_sends_once_on_each_crossing():
    def count(_meter, moment):
        return None if moment.hour == 3 else ("A", 260 if 2 <= moment.hour < 5 else 230)

    due, _ = run(10, "2025-06-02T00:00Z", "2025-06-02T08:00Z", count, thresholds=[{"obis": IMPORT, "above": 253}])
    assert [(value.at.hour, value.value) for value in due] == [(2, 260), (5, 230)]
