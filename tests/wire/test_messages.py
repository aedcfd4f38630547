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
