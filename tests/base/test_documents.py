import json
from contextlib import suppress

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.base.documents.reading import DocumentError, dump_yaml, parse_document, read_document
from smgwkit.base.documents.tree import MAX_BYTES

VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-(10**20), 10**20) | st.text(max_size=8) | st.sampled_from(["no", "1:30"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=10,
)
PIECES = [*"{}[],:=.\"'#&*!|>?-\\\n\t ", "a", "1", "<<", '"""', "[[", "]]", "---", "&a ", "*a", "\x01", "\ud800"]


@pytest.mark.parametrize(
    "word", ["no", "Off", "y", "007", "0x1F", "1_000", "12:30", "1.10", "1e3", "2026-01-01", ".nan"]
)
def test_yaml_keeps_a_surprising_word_as_text(word):
    assert parse_document(f"{word}: {word}", "f", "yaml").data == {word: word}


def test_yaml_reads_plain_values_and_merges():
    text = "a: &a {n: -12, x: 0.25, t: true, q: 'true', e: }\nb:\n  n: 1\n  <<: *a\n"
    assert parse_document(text, "f", "yaml").data["b"] == {"n": 1, "x": 0.25, "t": True, "q": "true", "e": None}


@pytest.mark.parametrize(
    ("syntax", "text"),
    [
        ("yaml", "s: |\n  [x]\na:\n  - b: 1\n  - c:\n      - 1\n      - 2\n"),
        ("json", '{"s": "\\"[x]",\n\n"a": [\n{"b": 1},\n{"\\u0063": [\n1,\n2]}]}'),
        ("toml", 's = """\n[x]"""\n[[a]]\nb = 1 # ]\n[[a]]\n"c" = [1.5,\n2]\n'),
    ],
)
def test_every_syntax_knows_its_lines(syntax, text):
    document = parse_document(text, "f", syntax)
    assert [document.location(place) for place in [("a", 0, "b"), ("a", 1, "c", 1)]] == ["f:4", "f:7"]
    assert document.location(("a", 1, "absent")) == "f:5"


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12))
ALIAS_TOWER = "a0: &a0 [x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}]\n" for n in range(1, 99))


@pytest.mark.parametrize(
    ("syntax", "text", "cause"),
    [
        ("yaml", "a: 1\na: 2", "f:2: the key 'a' is given twice"),
        ("json", '{"a": 1,\n"\\u0061": 2}', "f:2: the key 'a' is given twice"),
        ("toml", "a = 1\na = 2\n", "f:2: .*given twice"),
        ("yaml", BOMB, "limit of 250,000 values"),
        ("yaml", f"a: &a {'x' * 10**6}\nb: [{'*a, ' * 999}]", "limit of 250,000 values"),
        ("yaml", ALIAS_TOWER, "limit of 32 levels"),
        ("yaml", "a: &a [*a]", "no finished anchor"),
        ("yaml", "[" * 100_000, "limit of 32 levels"),
        ("yaml", "- " * 100_000, "limit of 32 levels"),
        ("json", "[" * 100_000, "limit of 32 levels"),
        ("json", '{"a":' * 100_000, "limit of 32 levels"),
        ("toml", "a = " + "[" * 100_000, "limit of 32 levels"),
        ("toml", "a." * 100_000 + "a = 1", "limit of 32 levels"),
        ("json", "[" + "1," * 1_000_001, "limit of 1,000,000 lines or commas"),
        ("yaml", "a: 1\n" * 2000, "f:2: .*limit of 1,000 keys"),
        ("json", "1" * 5000, "thousands of digits"),
        ("json", '{"a": 1,}', "no comma after the last"),
        ("yaml", "a: 1\n---\na: 2", "f:2: a second YAML document"),
        ("yaml", "a: !!python/name:os.system", "tags"),
        ("yaml", "password: &x1 y2", "put the value in quotes"),
        ("yaml", "a:\n\tb: 1", "f:2: .*not tabs"),
        ("yaml", "a:\xa01\nb: 2", "no-break spaces"),
        ("yaml", "a: [::1]:443", "IPv6 address in quotes"),
        ("yaml", "a: 1\n b: 2", "check the indentation"),
        ("yaml", "name: Haus: 1", "a value with a colon in quotes"),
        ("yaml", "a: 1\nb:2\nc: 3", "from line 2.*a colon and a space"),
        ("yaml", "a: 1\nb: \x07", "f:2: remove the control character U.0007"),
        ("yaml", "# nothing", "nothing but comments"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_their_cause(syntax, text, cause):
    with pytest.raises(DocumentError, match=cause):
        parse_document(text, "f", syntax)


def test_an_oversized_file_is_refused(tmp_path):
    with (tmp_path / "big.yaml").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(DocumentError, match=r"big.yaml: larger than the limit of 33,554,432 bytes"):
        read_document(tmp_path / "big.yaml")


@pytest.mark.parametrize(("syntax", "text"), [("yaml", "[1, 2, 3]"), ("json", "[1, 2, 3]"), ("toml", "a = [1, 2]")])
def test_too_many_values_are_refused(monkeypatch, syntax, text):
    monkeypatch.setattr("smgwkit.base.documents.tree.MAX_VALUES", 3)
    with pytest.raises(DocumentError, match="holds more than the limit"):
        parse_document(text, "f", syntax)


@given(VALUES)
def test_what_is_written_reads_back_here_and_elsewhere(value):
    text = dump_yaml([value])
    assert parse_document(text, "f", "yaml").data == yaml.safe_load(text) == [value]
    assert parse_document(json.dumps(value, indent=1), "f", "json").data == value


@pytest.mark.parametrize("syntax", ["yaml", "json", "toml"])
@given(texts=st.lists(st.lists(st.sampled_from(PIECES), max_size=14).map("".join), min_size=8, max_size=8))
def test_bad_input_gives_only_our_error(syntax, texts):
    for text in texts:
        with suppress(DocumentError):
            assert parse_document(text, "f", syntax).location(()).startswith("f")
