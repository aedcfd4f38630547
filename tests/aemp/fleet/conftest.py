import pytest

from support.fleet_stage import Stage


@pytest.fixture
def stage(tmp_path):
    """Sites a and b under the transformer t1, c under t2 of the same substation, and d elsewhere."""
    made = Stage(tmp_path, {"a": "t1", "b": "t1", "c": "t2", "d": "t3"})
    made.talk()
    made.wait(100)
    yield made
    made.stop()
