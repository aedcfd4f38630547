import math
from datetime import UTC, datetime, timedelta
from xml.etree import ElementTree

import pytest

from smgwkit.link.web.charts import Band, Panel, Series, render_chart, steps

START = datetime(2025, 10, 25, 22, tzinfo=UTC)


def chart(points, kind="step", **options):
    return ElementTree.fromstring(render_chart([Panel("Power", "kW", [Series("", points, kind)])], **options))


def x_labels(figure):
    return [text.text for text in figure.findall("div")[-1].iter("text")][:-1]


def paths(figure):
    return [path.get("d") for path in figure.iter("path")]


def test_a_step_holds_its_value_and_a_gap_stays_empty():
    assert paths(chart(steps([(0, 1, 10), (1, 2, 5), (3, 4, 0)]))) == [
        "M0.0 0.0L500.0 0.0L500.0 65.0L1000.0 65.0h0",
        "M1500.0 130.0L2000.0 130.0h0",
    ]


def test_the_time_axis_shows_the_hour_that_comes_twice():
    figure = chart([(START, 1), (START + timedelta(hours=5), 1)])
    assert x_labels(figure) == ["26 Oct", "01:00", "02:00", "02:00", "03:00", "04:00"]


@pytest.mark.parametrize("hours", [0.01, 0.4, 7, 13, 30, 72, 95, 200, 1000, 3000, 8760, 30_000, 200_000])
def test_any_span_gets_a_few_labels(hours):
    assert 3 <= len(x_labels(chart([(START, 1), (START + timedelta(hours=hours), 2)]))) <= 9


def test_numbers_follow_the_language():
    assert x_labels(chart([(0, 1), (0.3, 2)], language="de"))[:3] == ["0,00", "0,05", "0,10"]


def test_text_stays_text():
    text = '"><script>&'
    panels = [Panel(text, text, [Series(text, [(0, 1), (1, 2)])])]
    figure = ElementTree.fromstring(render_chart(panels, title=text, x_label=text, bands=[Band(0, 1, "red", text)]))
    assert "".join(figure.itertext()).count(text) == 6


@pytest.mark.parametrize("points", [[], [(1, 5)], [(0, 0), (1, 0)], [(0, math.nan), (1, None), (2, math.inf)]])
def test_little_or_no_data_still_gives_a_chart(points):
    figure = chart(points)
    assert x_labels(figure)
    assert not any("nan" in path or "inf" in path for path in paths(figure))


def test_a_long_series_is_thinned_but_keeps_its_peak():
    [path] = paths(chart([(x, 10 if x == 12_345 else 0) for x in range(35_000)], "line"))
    assert path.count("L") < 4100
    assert " 0.0L" in path
