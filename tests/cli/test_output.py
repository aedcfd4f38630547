import time
from datetime import UTC, datetime

import pytest

from smgwkit.cli.output import print_records


@pytest.fixture
def in_berlin(monkeypatch):
    with monkeypatch.context() as changed:
        changed.setenv("TZ", "CET-1")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.usefixtures("in_berlin")
def test_records_are_spelled_alike_whichever_command_has_them(capsys):
    records = [
        {"opened_at": "2025-01-01T10:00:00.123456Z", "active": True, "max_w": 0.0, "phases": {"red": 2, "green": 0}},
        {"opened_at": datetime(2025, 1, 1, 23, tzinfo=UTC), "active": False, "max_w": None, "phases": {"green": 1}},
    ]
    print_records(list(records[0]), records)
    assert capsys.readouterr().out.splitlines() == [
        "opened_at                  active  max_w  phases",
        "2025-01-01T11:00:00+01:00  yes     0      2 red",
        "2025-01-02T00:00:00+01:00  no      -      1 green",
    ]
