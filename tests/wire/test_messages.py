import json
import os
import re
from pathlib import Path

import jsonschema
import pytest

from smgwkit.base.errors import ProtocolError
from smgwkit.wire import messages
from smgwkit.wire.messages import GridState

DOCS = Path(__file__).parents[2] / "docs"


def test_the_published_schema_is_current():
    path = DOCS / "messages.schema.json"
    if os.environ.get("SMGWKIT_REWRITE_SCHEMA"):
        path.write_text(json.dumps(messages.json_schema(), indent=2) + "\n")
    assert json.loads(path.read_text()) == messages.json_schema(), "run this test with SMGWKIT_REWRITE_SCHEMA=1"


def test_the_manuals_examples_fit_the_schema_and_the_models():
    examples = re.findall(r"\(`(\w+)`\)\n+```json\n(.*?)```", (DOCS / "messages.md").read_text(), re.DOTALL)
    assert len(examples) == 9
    for name, text in examples:
        jsonschema.validate(json.loads(text), messages.json_schema() | {"$ref": f"#/$defs/{name}"})
        assert set(json.loads(text)) <= set(getattr(messages, name).model_fields)
        getattr(messages, name).decode(text.encode())


@pytest.mark.parametrize(
    "change", [{"version": 2}, {"max_w": -1}, {"max_w": float("nan")}, {"min_w": 1}, {"sent_at": "2025-05-10T16:00"}]
)
def test_a_state_with_a_bad_field_is_refused_and_an_unknown_field_is_not(change):
    good = {"id": 1, "phase": "red", "max_w": 0, "sent_at": "2025-05-10T16:00Z", "added_later": 1}
    assert GridState.decode(json.dumps(good).encode()).max_w == 0
    with pytest.raises(ProtocolError):
        GridState.decode(json.dumps(good | change).encode())


def with_one_number_changed(data, change):
    if type(data) in (int, float):
        yield change(data)
    elif isinstance(data, dict):
        yield from (data | {key: each} for key, old in data.items() for each in with_one_number_changed(old, change))
    elif isinstance(data, list):
        yield from ([each] for each in with_one_number_changed(data[0], change))


def test_no_number_may_be_a_boolean_and_each_may_be_text():
    at, later = "2025-05-10T16:00Z", "2025-05-10T17:00Z"
    quota = {"id": 1, "phase": "red", "max_w": 1, "min_w": 0}
    state = quota | dict.fromkeys(("command", "run", "replaces", "last_command", "grace_seconds", "tolerance_w"), 1)
    state |= {"sent_at": at, "announced": [quota | {"start": at}], "commands": [quota | {"start": at}]}
    for model, good in (
        (GridState, state),
        (messages.Held, {"state": state}),
        (messages.Prices, {"sent_at": at, "slots": [{"start": at, "end": later, "eur_per_kwh": 0.1}]}),
        (messages.Acknowledgement, {"at": at, "id": 1}),
        (messages.Status, {"at": at} | dict.fromkeys(("power_w", "estimated_w", "least_w", "grid_id", "limit_w"), 0)),
        (messages.Flexibility, {"at": at, "reducible_w": 1, "increasable_w": 0}),
    ):
        for bad in with_one_number_changed(good | {"version": 1}, bool):
            with pytest.raises(ProtocolError, match="is not a number"):
                model.decode(json.dumps(bad).encode())
        as_text = [model.decode(json.dumps(each).encode()) for each in with_one_number_changed(good, str)]
        assert as_text == [model.model_validate(good)] * max(1, len(as_text))
