"""A database of format 1 in the middle of its work."""

from smgwkit.aemp.storage.schema import MIGRATIONS
from smgwkit.link.storage import Database
from smgwkit.wire.messages import GridState
from support.fleet_stage import START_S, Stage, at

T = START_S
COMMANDS = [
    (1, "yellow", "all sites", "api", T - 900, T - 900, None, "once", None),
    (2, "red", "transformer t1", "api", T - 600, T - 600, T + 600, None, None),
    (3, "green", "b", "console", T - 300, T - 300, None, None, None),
    (4, "red", "c", "api", T - 200, T - 200, None, None, T - 10),
]
# Command, site, max_w, min_w, start, end, and when it was sent, acknowledged, obeyed, violated and ended.
ORDERS = [
    (1, "a", 5000, None, T - 900, None, T - 900, None, T - 880, None, None),
    (1, "b", 5000, None, T - 900, None, T - 900, T - 899, T - 880, T - 700, T - 300),
    (1, "c", 5000, None, T - 900, None, None, None, None, None, T - 200),
    (2, "a", 0, None, T - 600, T + 660, T - 600, T - 599, T - 580, None, None),
    (2, "b", 0, None, T - 600, T + 600, T - 600, T - 599, None, None, T - 300),
    (3, "b", None, None, T - 300, None, T - 300, T - 299, None, None, None),
    (4, "c", 0, None, T - 200, T + 50, T - 200, T - 199, None, None, None),
]
REVISION = int(T - 10) * 1000


def test_it_goes_on_with_its_limits_its_verdicts_and_its_ids(tmp_path):
    old = Database(tmp_path / "aemp.db", MIGRATIONS[:1])
    with old.transaction() as sql:
        sql.executemany("INSERT INTO commands VALUES (?,?,?,?,?,?,?,?,?)", COMMANDS)
        sql.executemany("INSERT INTO orders VALUES (?,?,?,?,?,?,?,?,?,?,?)", ORDERS)
        sql.execute("INSERT INTO readings VALUES ('b', ?, 9000, NULL, 'yellow', 5000, NULL)", (T - 700,))
        sql.execute("UPDATE counters SET command = 4, revision = ?", (REVISION,))
    old.close()
    stage = Stage(tmp_path, {"a": "t1", "b": "t1", "c": "t2", "new": "t1"})
    stage.held["b"] = GridState(id=REVISION, command=2, sent_at=at(T - 600), phase="red", max_w=0)
    stage.talk()

    def limits_w():
        return [stage.kept_w(name) for name in ("a", "b", "c", "new")]

    assert limits_w() == [0, None, 0, 0]
    stage.wait(700)
    assert limits_w() == [5000, None, None, 5000]
    violated = stage.delivery(1, "b")
    assert (violated.state, violated.violated_at, violated.violated_w) == ("violated", at(T - 700), 9000)
    assert (stage.delivery(2, "a").state, stage.delivery(1, "c").state) == ("obeyed", "missed")
    assert (stage.store.command_of_request("once"), stage.order("green")) == (1, 5)
    stage.stop()
