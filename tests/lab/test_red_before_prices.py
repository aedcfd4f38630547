"""With nothing configured, red overtakes prices that fill a thin link for minutes."""

SCENARIO = """
version: 1
sites: [{powerline: {bits_per_second: 1328}}]
timeline:
  - {expect: tunnel, within: 2min}
  - {at: 1min, do: phase, phase: red}
  - {expect: phase-time, phase: red, at_least: 2s, at_most: 12s, within: 5min}
  - {expect: prices, within: 10min}
"""


def test_red_waits_for_one_piece_at_most(smgwkit, tmp_path):
    (tmp_path / "thin.yaml").write_text(SCENARIO)
    result = smgwkit("lab", "run", tmp_path / "thin.yaml", "--report", tmp_path / "thin.html")
    assert "PASS: 3 of 3" in result.out, result.out
