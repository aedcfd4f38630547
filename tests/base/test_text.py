import pytest

from smgwkit.base.errors import InputError
from smgwkit.base.text import decode_text, printable, read_text

TEXT = "name: Küche, „Straße“, 5 €\nnext: line\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_each_way_of_saving_gives_the_same_text(encoding, ending):
    assert decode_text(TEXT.replace("\n", ending).encode(encoding), "file") == TEXT


def test_stray_byte_in_utf_8_is_named_and_garbles_nothing():
    with pytest.raises(InputError, match="file:3: not readable"):
        decode_text(TEXT.encode() + b"# \xe4\n", "file")


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "no such file"), (b" \n", "empty"), (b"x" * 101, "limit of 100"), (b"PK\3\4\0", "binary")],
)
def test_unusable_file_is_named_with_its_cause(tmp_path, content, cause):
    path = tmp_path / "given.txt"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match=f"given.txt: .*{cause}"):
        read_text(path, max_bytes=100)


def test_foreign_text_cannot_start_a_line_or_steer_a_terminal():
    assert printable("Küche\nERROR \x1b[2J\u202e") == "Küche\\nERROR \\x1b[2J\\u202e"
