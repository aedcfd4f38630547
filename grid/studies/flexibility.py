"""How much load the appliances offer, and how many reports it takes to know it (thesis, chapters 5 and 6)."""

import numpy as np
from numpy.typing import NDArray

from ...link.web.charts import Panel, Series, render_chart
from ...wire.flexibility import ChangeFilter, FlexibilityTotals
from .appliances import GROUPS, MINUTES, UK_HOUSES, house_loads_w
from .report import Cell, StudyReport, Table

HOUSES_A_TRANSFORMER = 400
UK_SUBSTATIONS = 5000

Counts = NDArray[np.int64]

_DAYTIME = slice(8 * 60, 22 * 60)
_THESIS_LEAST_MW = (1600, 1000, 500)
_THESIS_MOST_MW = (1600, 4000, 2500)
_THESIS_HOUSE_CHANGES = (50, 15, 15)
_THESIS_TRANSFORMER_CHANGES = (35, 65, 70)


def report_through_transformer(loads_w: Counts, transformer: str, totals: FlexibilityTotals) -> tuple[Counts, Counts]:
    """Run one load group's day through the sites' filters and the aEMP's sums.

    Return for each minute how many reports the houses sent, and whether the transformer's sum was sent on.
    """
    names = [f"{transformer}/{house}" for house in range(len(loads_w))]
    filters = [ChangeFilter() for _ in names]
    for name in names:
        totals.place(name, transformer, "substation")
    onward = ChangeFilter()
    from_houses, from_transformer = np.zeros(MINUTES, dtype=np.int64), np.zeros(MINUTES, dtype=np.int64)
    # An unchanged value never passes a filter, so only changes are offered to it.
    changed = np.diff(loads_w, axis=1, prepend=-1).T != 0
    for minute in range(MINUTES):
        houses, sent = np.flatnonzero(changed[minute]), 0
        for house, power_w in zip(houses.tolist(), loads_w[houses, minute].tolist(), strict=True):
            if filters[house].passes(power_w):
                totals.update(names[house], power_w)
                sent += 1
        from_houses[minute] = sent
        from_transformer[minute] = onward.passes(totals.transformers[transformer].reducible_w)
    # In the first minute everyone reports, as after any new connection.
    return from_houses[1:], from_transformer[1:]


def appliance_study(*, seed: int = 0, transformers: int = 100) -> StudyReport:
    rng = np.random.default_rng(seed)
    houses = transformers * HOUSES_A_TRANSFORMER
    totals = [FlexibilityTotals() for _ in GROUPS]
    load_w = np.zeros((len(GROUPS), MINUTES))
    from_houses = np.zeros((len(GROUPS), transformers, MINUTES - 1), dtype=np.int64)
    from_transformers = np.zeros((len(GROUPS), MINUTES - 1), dtype=np.int64)
    for transformer in range(transformers):
        loads_w = house_loads_w(HOUSES_A_TRANSFORMER, rng)
        load_w += loads_w.sum(axis=1)
        for group, group_totals in enumerate(totals):
            from_houses[group, transformer], onward = report_through_transformer(
                loads_w[group], str(transformer), group_totals
            )
            from_transformers[group] += onward
    uk_mw = load_w * UK_HOUSES / houses / 1e6
    house_peaks: list[int] = from_houses.max(axis=(1, 2)).tolist()
    transformer_peaks: list[int] = from_transformers.max(axis=1).tolist()
    available: list[list[Cell]] = [
        [name, round(mw.mean()), round(mw[_DAYTIME].min()), least, round(mw.max()), most]
        for name, mw, least, most in zip(GROUPS, uk_mw, _THESIS_LEAST_MW, _THESIS_MOST_MW, strict=True)
    ]
    peaks = zip(GROUPS, house_peaks, _THESIS_HOUSE_CHANGES, transformer_peaks, _THESIS_TRANSFORMER_CHANGES, strict=True)

    def by_hour(values: NDArray[np.float64] | Counts) -> list[Series]:
        return [
            Series(f"group {name}", [(minute / 60, value) for minute, value in enumerate(row.tolist())], "line")
            for name, row in zip(GROUPS, values, strict=True)
        ]

    panels = [
        Panel("Load of the UK's appliances", "MW", by_hour(uk_mw), height_px=180),
        Panel("Reports from the houses of one transformer", "per minute", by_hour(from_houses[:, 0])),
        Panel("Reports from all transformers", "per minute", by_hour(from_transformers)),
    ]
    return StudyReport(
        f"Appliance load and flexibility reports of {houses:,} houses",
        [
            Table(
                "Load in the UK, MW",
                ["group", "mean", "least 8-22 h", "thesis least", "most", "thesis most"],
                available,
            ),
            Table(
                "Most reports in a minute (tables 6.3 and 6.5)",
                ["group", "houses of a transformer", "thesis houses", "transformers", "thesis transformers"],
                list(peaks),
            ),
            _table_6_6(transformers, sum(house_peaks), sum(transformer_peaks)),
        ],
        [
            "Group I is cooling, II washing and drying, III cooking. Load curves, starts a day and ownership are "
            "those of table 5.2, over 27 million houses.",
            "The time use survey is not at hand. Assumed: cooling starts at any time alike; laundry mostly from 8 to "
            "12 h and less until 22 h, with dryers an hour later; dish washers after meals, most from 18 to 21 h; "
            "cooking around 8 h, 12 h and most from 16 to 19 h. The peaks of groups II and III follow from this; the "
            "means do not.",
            "Reports pass the sites' own 5% filter and are summed by the aEMP's own code. As in the thesis, case 2 "
            "adds each group's busiest minute at any transformer and scales that up, which overstates the traffic: "
            f"the busiest minute of all {houses:,} houses together had {int(from_houses.sum(axis=(0, 1)).max()):,} "
            "reports.",
            "Cases 1, 3 and 5 send at a fixed rate, so they are arithmetic and agree by construction.",
            "NAN is the network of one transformer, MAN that of one substation, and WAN that of the UK. The thesis's "
            "substation has 100 transformers, so with another number only the NAN column compares.",
        ],
        [render_chart(panels, x_label="hour of the day")],
    )


def _table_6_6(transformers: int, house_peak: int, transformer_peak: int) -> Table:
    each, sums = len(GROUPS) * HOUSES_A_TRANSFORMER, len(GROUPS) * transformers
    uk_transformers = UK_HOUSES // HOUSES_A_TRANSFORMER
    rows: list[list[Cell]] = [
        ["1 every value", each, 1200, each * transformers, 120_000, each * uk_transformers, 81_000_000],
        ["2 changes only", house_peak, 80, house_peak * transformers, 8000, house_peak * uk_transformers, 5_400_000],
        ["3 transformer sums", None, None, sums, 300, sums * UK_SUBSTATIONS, 1_500_000],
        ["4 their changes only", None, None, transformer_peak, 170, transformer_peak * UK_SUBSTATIONS, 850_000],
        ["5 substation sums", None, None, None, None, len(GROUPS) * UK_SUBSTATIONS, 15_000],
    ]
    headings = ["case", "NAN", "thesis NAN", "MAN", "thesis MAN", "WAN", "thesis WAN"]
    return Table("Measurements a minute (table 6.6)", headings, rows)
