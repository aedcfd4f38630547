import contextlib
import csv
import json
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smgwkit.base.errors import InputError
from smgwkit.base.times import BERLIN
from smgwkit.wire.prices.generated import generate_prices
from smgwkit.wire.prices.reading import parse_prices, read_price_file, read_prices
from smgwkit.wire.prices.series import DateOrder, ReadOptions, Unit
from smgwkit.wire.prices.slots import mean_eur_per_kwh
from support.price_documents import MIDNIGHT, a44, a44_series, acknowledgement, awattar, energy_charts, tibber


def read(text, **options):
    """Each slot as (start, end, EUR/MWh), in hours from midnight."""
    slots = parse_prices(text, "file", ReadOptions(**options)).slots
    hour = timedelta(hours=1)
    return [((s.start - MIDNIGHT) / hour, (s.end - MIDNIGHT) / hour, round(s.eur_per_kwh * 1000, 6)) for s in slots]


def test_real_files_give_the_expected_figures(shared_data):
    with (shared_data / "prices/expected.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert len(rows) >= 16
    for row in rows:
        slots = read_prices(shared_data / "prices" / row["file"])
        per_mwh = [slot.eur_per_kwh * 1000 for slot in slots]
        found = (sum(slot.hours for slot in slots), mean_eur_per_kwh(slots) * 1000, min(per_mwh), max(per_mwh))
        expected = [float(row[name]) for name in ("hours", "mean_eur_per_mwh", "min", "max")]
        assert found == pytest.approx(expected, abs=6e-4), row["file"]
        assert [slots[0].start, slots[-1].end] == [
            datetime.fromisoformat(row[name]) for name in ("first_start", "last_end")
        ]


def test_a_real_file_of_the_exaa_auction_is_read_only_on_request(shared_data, smgwkit):
    [path] = (shared_data / "prices").glob("*seq2_only.xml")
    refused = smgwkit("prices", "show", path)
    assert (refused.status, "EXAA" in refused.err) == (2, True)
    assert len(json.loads(smgwkit("prices", "show", path, "--sequence", 2, "--format", "json").out)["slots"]) == 96


SAME_TWO_HOURS = {
    "SMARD": "Datum von;Datum bis;Belgien [€/MWh];Deutschland/Luxemburg [€/MWh] Originalauflösungen\n"
    "11.05.2025 00:00;11.05.2025 01:00;1,00;1.234,50\n11.05.2025 01:00;11.05.2025 02:00;-;-5,00\n",
    "SMARD in English": "Start date;End date;Germany/Luxembourg [€/MWh] Original resolutions\n"
    "May 11, 2025 12:00 AM;May 11, 2025 1:00 AM;1,234.50\nMay 11, 2025 1:00\u202fAM;May 11, 2025 2:00 AM;-5.00\n",
    "SMARD of old": "Datum;Anfang;Ende;Deutschland/Luxemburg [€/MWh];DE/AT/LU [€/MWh]\n"
    "11.05.2025;00:00;01:00;-;1.234,5\n11.05.2025;01:00;02:00;-5;-\n",
    "SMARD with the old zone in words": "Datum;Uhrzeit;Deutschland/Luxemburg[Euro/MWh];Belgien[Euro/MWh];"
    "Deutschland/Österreich/Luxemburg[Euro/MWh]\n11.05.2025;00:00;-;1;1.234,5\n11.05.2025;01:00;-5;1;-\n",
    "SMARD with it in English": "Date;Time of day;Germany/Luxembourg[€/MWh];Germany/Austria/Luxembourg[€/MWh]\n"
    "May 11, 2025;12:00 AM;-;1,234.50\nMay 11, 2025;1:00 AM;-5;-\n",
    "a column of zones": "Datum;von;Zeitzone von;bis;Zeitzone bis;Preis in ct/kWh\n"
    "10.05.2025;22:00;UTC;23:00;UTC;123,45\n11.05.2025;00:00;UTC+1;01:00;UTC+1;-0,5\n",
    "a zone above the time of day": "Datum;Zeit (UTC);EUR/MWh\n10.05.2025;22:00;1234,5\n10.05.2025;23:00;-5\n",
    "a zone in the title": "Zeitzone: UTC\nZeit;EUR/MWh\n10.05.2025 22:00;1234,5\n10.05.2025 23:00;-5\n",
    "a title with a time": "Made at noon UTC\nZeit;EUR/MWh\n11.05.2025 00:00;1234,5\n11.05.2025 01:00;-5\n",
    "one start in two zones": "Zeit (MESZ);Zeit (UTC);EUR/MWh\n"
    "11.05.2025 00:00;10.05.2025 22:00;1234,5\n11.05.2025 01:00;10.05.2025 23:00;-5\n",
    "the same with UTC first": "utc_timestamp,local_timestamp,EUR/MWh\n"
    "2025-05-10 22:00,2025-05-11 00:00,1234.5\n2025-05-10 23:00,2025-05-11 01:00,-5\n",
    "ENTSO-E in UTC": '"MTU (UTC)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"\n'
    '"10.05.2025 22:00 - 10.05.2025 23:00","1234.5","EUR"\n"10.05.2025 23:00 - 11.05.2025 00:00","-5","EUR"\n'
    '"11.05.2025 00:00 - 11.05.2025 01:00","n/e",""\n',
    "ENTSO-E with two auctions": "MTU (CET/CEST),Area,Sequence,Day-ahead Price (EUR/MWh),Intraday Price (EUR/MWh)\n"
    + "".join(
        f"11/05/2025 0{h}:00:00 - 11/05/2025 0{h + 1}:00:00,BZN|DE-LU,Sequence {sequence},{price},\n"
        for h, sequence, price in [(0, 2, 7), (0, 1, 1234.5), (1, 1, -5), (1, 2, 7)]
    ),
    "Energy-Charts CSV": "Datum (MESZ),Last,Day Ahead Auktion (DE-LU)\n,Leistung (MW),Preis (EUR/MWh)\n"
    "2025-05-11T00:00+02:00,40000,1234.5\n2025-05-11T01:00+02:00,40000,-5\n",
    "a German spreadsheet": "Meine Preise;\n;\nZeit;Preis (ct/kWh)\n"
    "11.05.25 00:00;123,45\n11.5.25 1:00;\u22120,5\nSumme;123\n",
    "quoted decimal commas": 'time,€/kWh\n2025-05-11 00:00,"1,2345 €"\n2025-05-11 01:00,"-0,005 €"\n',
    "no headings, newest first": "2025-05-11 01:00\t-0.005\n2025-05-11 00:00\t1.2345\n",
    "a separator line": "sep=;\nstart;eur_per_mwh\n45788;1234,5\n45788,0416666667;-5\n",
    "a repeated row": "t;EUR/MWh\n2025-05-11 00:00;1234.5\n2025-05-11 00:00;1234.5\n2025-05-11 01:00;-5\n",
    "columns in another order": "EUR/MWh;Ende;Anfang;Datum\n1234,5;01:00;00:00;11.05.2025\n-5;02:00;01:00;11.05.2025",
    "aWATTar": awattar([1234.5, -5]),
    "Energy-Charts": energy_charts([1234.5, -5, None]),
    "Tibber": tibber([1234.5, -5]),
    "A44": a44(a44_series({1: 7}, sequence=2), a44_series({1: 1234.5, 2: -5}, sequence=1)),
    "A44 without sequences": a44(a44_series({1: 7}, minutes=15), a44_series({1: 1234.5, 2: -5})),
}


@pytest.mark.parametrize("text", SAME_TWO_HOURS.values(), ids=SAME_TWO_HOURS)
def test_every_format_gives_the_same_slots(text):
    assert read(text) == [(0, 1, 1234.5), (1, 2, -5)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_encoding_and_the_name_of_a_file_do_not_matter(tmp_path, encoding):
    (path := tmp_path / "prices.json").write_text(SAME_TWO_HOURS["SMARD"], encoding=encoding, newline="\r\n")
    assert [slot.eur_per_kwh for slot in read_prices(path)] == [1.2345, -0.005]


@pytest.mark.parametrize("day", [datetime(2025, 3, 30, tzinfo=BERLIN), datetime(2025, 10, 26, tzinfo=BERLIN)])
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("end", ["none", "real", "by the wall clock"])
@pytest.mark.parametrize("direction", [1, -1])
def test_local_times_across_a_clock_change(day, minutes, end, direction):
    slots = generate_prices(day, 26, slot_minutes=minutes)

    def row(slot):
        start = slot.start.astimezone(BERLIN)
        ends = {
            "none": [],
            "real": [slot.end.astimezone(BERLIN)],
            "by the wall clock": [start + timedelta(minutes=minutes)],
        }
        return ";".join([*(f"{moment:%d.%m.%Y %H:%M}" for moment in (start, *ends[end])), str(slot.eur_per_kwh)])

    assert parse_prices("\n".join(map(row, slots[::direction])), "file").slots == slots


def quarter_rows(heading, prices):
    times = [(MIDNIGHT + timedelta(minutes=15 * index)).astimezone(BERLIN) for index in range(len(prices) + 1)]
    rows = (
        f"{a:%d.%m.%Y %H:%M};{b:%d.%m.%Y %H:%M};{price}" for (a, b), price in zip(pairwise(times), prices, strict=True)
    )
    return "\n".join([heading, *rows])


def test_dashes_after_an_hourly_price_belong_to_it_but_among_quarter_hours_they_are_a_gap():
    heading = "Datum von;Datum bis;Deutschland/Luxemburg [€/MWh]"
    assert read(quarter_rows(heading, "1-------3---")) == [(0, 1, 1), (2, 3, 3)]
    assert read(quarter_rows(heading, "1---34")) == [(0, 0.25, 1), (1, 1.25, 3), (1.25, 1.5, 4)]


def test_a_missing_row_is_a_gap_but_a_change_to_quarter_hours_is_none():
    def rows(*times):
        return "t;EUR/MWh\n" + "".join(f"11.05.2025 {time};1\n" for time in times)

    assert [end for _, end, _ in read(rows("0:00", "1:00", "3:00", "4:00", "4:15"))] == [1, 2, 4, 4.25, 4.5]
    assert [end for _, end, _ in read(rows("0:45", "1:00", "2:00", "2:15"))] == [1, 1.25, 2.25, 2.5]


def test_only_curve_type_a03_repeats_a_missing_point():
    points = {1: 10, 3: 30}
    assert read(a44(a44_series(points, hours=4))) == [(0, 1, 10), (1, 2, 10), (2, 3, 30), (3, 4, 30)]
    assert read(a44(a44_series(points, hours=4, curve="A01"))) == [(0, 1, 10), (2, 3, 30)]


def test_a_document_may_change_its_resolution():
    document = a44(a44_series({1: 10}, hours=1), a44_series({1: 20, 2: 30}, start_h=1, hours=0.5, minutes=15))
    assert read(document) == [(0, 1, 10), (1, 1.25, 20), (1.25, 1.5, 30)]


def test_what_a_file_leaves_open_is_asked_for():
    text = "time;north;south\n05/11/2025 00:00;1;12\n05/11/2025 01:00;2;13\n"
    options = {}
    for name, value in [("column", "south"), ("unit", Unit.CT_PER_KWH), ("date_order", DateOrder.MONTH_FIRST)]:
        with pytest.raises(InputError, match="--" + name.replace("_", "-")):
            read(text, **options)
        options[name] = value
    assert read(text, **options) == [(0, 1, 120), (1, 2, 130)]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("t;EUR/MWh\n11.05.2025 00:00;#REF!\n11.05.2025 01:00;2", "line 2: '#ref!' is no price"),
        ("hello", "no row with a time and a price"),
        ("t;EUR/MWh\n11.05.2025 00:00;1\n11.05.2025 01:00;abc", "line 3: 'abc' is no price"),
        ("t;EUR/MWh\n11.05.2025 00:00;1\n32.05.2025 01:00;2", "line 3: .* is no time"),
        ("t;EUR/MWh\n11.05.2025 00:00;1\n11.05.2025 00:00;2\n11.05.2025 01:00;2", "line 2 and line 3 give different"),
        ("t,EUR/MWh\n11.05.2025 00:00,1,5\n11.05.2025 01:00,2,5", "decimal commas"),
        ("t;CHF/MWh\n11.05.2025 00:00;1\n11.05.2025 01:00;2", "only euros"),
        ("t;EUR/MWh\n11.05.2025 00:00;1", "how long each price lasts"),
        (SAME_TWO_HOURS["SMARD"][:-8], "ends in the middle of a row"),
        (awattar([1])[:-5], "not valid JSON"),
        (awattar([float("nan")]), "finite"),
        (awattar([]), "no price in it"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        ('{"errors": [{"message": "invalid token"}], "data": null}', "invalid token"),
        (acknowledgement("No matching data found"), "ENTSO-E answers: No matching data"),
        (a44(a44_series({1: 5}, sequence=2)), "EXAA"),
        (a44(a44_series({9: 5})), "position 9"),
        (a44(a44_series({1: 5}, hours=1e6)), "more than the limit"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "document type"),
    ],
)
def test_bad_input_is_refused_with_its_cause(text, complaint):
    with pytest.raises(InputError, match=f"^file: .*{complaint}"):
        read(text)


@settings(max_examples=400)
@given(st.sampled_from(list(SAME_TWO_HOURS.values())), st.data())
def test_a_damaged_file_gives_ordered_slots_or_our_own_error(text, data):
    start = data.draw(st.integers(0, len(text)))
    filler = data.draw(st.text('0123456789;,.:-+/ "\n<>{}[]eT', max_size=4) | st.text(max_size=3))
    with contextlib.suppress(InputError):
        slots = parse_prices(text[:start] + filler + text[start + data.draw(st.integers(0, 12)) :], "file").slots
        assert slots
        assert all(one.end <= other.start for one, other in pairwise(slots))


def test_the_command_reports_gaps_and_its_json_can_be_read_again(smgwkit, tmp_path):
    (path := tmp_path / "prices").write_text(energy_charts([10, None, 30]))
    outcome = smgwkit("prices", "show", path, "--format", "json")
    assert json.loads(outcome.out)["gaps"] == [
        {"start": "2025-05-10T23:00:00+00:00", "end": "2025-05-11T00:00:00+00:00"}
    ]
    assert "no price from 2025-05-11 01:00+02:00 to 2025-05-11 02:00+02:00" in outcome.err
    assert read(outcome.out) == [(0, 1, 10), (2, 3, 30)]


def test_generated_prices_repeat_and_stay_labelled(smgwkit, tmp_path):
    start = datetime(2025, 6, 2, tzinfo=UTC)
    assert generate_prices(start, 48)[96:] == generate_prices(start + timedelta(days=1), 24)
    assert generate_prices(start, 24) != generate_prices(start, 24, seed=1)
    (path := tmp_path / "prices").write_text(smgwkit("prices", "generate", "2025-06-02", "--format", "json").out)
    series = read_price_file(path)
    assert (len(series.slots), series.format) == (288, "generated prices, not market data")


def test_a_command_without_the_option_that_a_file_needs_shows_the_way(smgwkit, tmp_path):
    (path := tmp_path / "exaa.xml").write_text(a44(a44_series({1: 10, 2: 20}, sequence=2)))
    with pytest.raises(InputError, match=r"--sequence 2 \(`smgwkit prices show` has that option"):
        read_prices(path)
    assert "has that option" not in smgwkit("prices", "show", path).err
    path.write_text(smgwkit("prices", "show", path, "--sequence", 2, "--format", "json").out)
    assert [slot.eur_per_kwh for slot in read_prices(path)] == [0.01, 0.02]
