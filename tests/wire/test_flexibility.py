from smgwkit.wire.flexibility import ChangeFilter, FlexibilityTotals


def test_only_a_change_above_five_percent_of_the_last_report_passes():
    changes = ChangeFilter()
    values_w = [1000, 1030, 1050, 1051, 1000, 998, 0, 0, 1]
    assert [value_w for value_w in values_w if changes.passes(value_w, 50)] == [1000, 1051, 998, 0, 1]
    assert changes.passes(1, 60)


def test_sums_follow_updates_moves_and_removals():
    totals = FlexibilityTotals()
    for site, transformer, reducible_w in (("a", "t1", 100.2), ("b", "t1", 200), ("c", "t2", 400)):
        totals.place(site, transformer, "north")
        totals.update(site, 9999)
        totals.update(site, reducible_w)
    totals.place("b", "t3", "south")
    totals.remove("c")
    sums = {name: each.reducible_w for name, each in (totals.transformers | totals.substations).items()}
    assert (sums, totals.total.reducible_w) == ({"t1": 100, "t2": 0, "t3": 200, "north": 100, "south": 200}, 300)
