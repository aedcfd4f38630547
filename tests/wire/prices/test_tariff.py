import json
from datetime import UTC, datetime, timedelta

import pytest
from pydantic import ValidationError

from smgwkit.base.times import BERLIN
from smgwkit.wire.prices.slots import PriceSlot
from smgwkit.wire.prices.tariff import Tariff
from support.price_documents import awattar, tibber


def zones(*each, **more):
    return Tariff(
        grid_fee_zones=[{"start": start, "end": end, "ct_per_kwh": ct, **more} for start, end, ct in each],
        grid_fee_ct_per_kwh=5.62,
    )


def day(*date):
    start = datetime(*date, tzinfo=BERLIN)
    return [PriceSlot(start=start, end=start + timedelta(days=1), eur_per_kwh=0)]


def test_a_zone_follows_the_clocks_on_the_day_that_they_change():
    _, high, _ = zones(("18:00", "20:00", 10)).apply(day(2025, 10, 26))
    assert (high.start, high.end) == (datetime(2025, 10, 26, 17, tzinfo=UTC), datetime(2025, 10, 26, 19, tzinfo=UTC))


def test_a_zone_may_run_over_midnight_and_hold_in_some_quarters_only():
    tariff = zones(("22:30", "6:00", 1), quarters=[2, 3])
    assert [(slot.hours, slot.eur_per_kwh) for slot in tariff.apply(day(2026, 4, 1))] == [
        (6, 0.01),
        (16.5, 0.0562),
        (1.5, 0.01),
    ]
    assert [slot.eur_per_kwh for slot in tariff.apply(day(2026, 3, 31))] == [0.0562]


def test_zones_are_held_against_the_rules_of_module_3():
    assert zones(("10:00", "15:00", 0.56), ("17:00", "22:00", 10.75), quarters=[2, 3]).module_3_faults() == []
    assert len(zones(("10:00", "15:00", 3), ("17:00", "18:00", 12), quarters=[2]).module_3_faults()) == 4
    with pytest.raises(ValidationError, match="overlap at 14:00"):
        zones(("10:00", "15:00", 1), ("14:00", "24:00", 9))


def test_the_command_adds_fees_and_vat_but_not_to_retail_prices(smgwkit, tmp_path):
    (tariff := tmp_path / "tariff.yaml").write_text(
        "supplier_ct_per_kwh: 2\nlevies_ct_per_kwh: 6\ngrid_fee_ct_per_kwh: 8\nvat_percent: 19\n"
        "grid_fee_zones:\n  - {start: 01:00, end: 5:00, ct_per_kwh: 2}\n"
    )
    (path := tmp_path / "prices.json").write_text(awattar([100, -200]))
    slots = json.loads(smgwkit("prices", "show", path, "--tariff", tariff, "--format", "json").out)["slots"]
    assert [slot["eur_per_kwh"] for slot in slots] == pytest.approx([0.26 * 1.19, -0.10 * 1.19])
    path.write_text(tibber([300, 310]))
    assert "include fees and VAT already" in smgwkit("prices", "show", path, "--tariff", tariff).err
