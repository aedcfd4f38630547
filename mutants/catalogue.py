"""mutmut's mutants of a file, each with a key that outlasts edits elsewhere. Its own names only count them."""

import ast
import difflib
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from mutmut.mutation.file_mutation import mutate_file_contents
from mutmut.utils.format_utils import get_mutant_name, orig_function_and_class_names_from_key

_CONTEXT_WORDS = 3


@dataclass(frozen=True)
class Mutant:
    name: str
    key: str
    """The file, the function and the change, as in `channel.py Channel._advance: mark [< => <=] latest:`."""
    diff: str
    only_rewords: bool


def mutants_of(path: Path) -> Iterator[Mutant]:
    mutated = mutate_file_contents(str(path), path.read_text())
    lines = mutated.code.splitlines()

    def source_of(generated: str, function: str) -> str:
        span = mutated.line_span_by_function_name[generated]
        return textwrap.dedent("\n".join(lines[span.start - 1 : span.end])).replace(generated, function).strip()

    for generated in mutated.mutant_names:
        name = get_mutant_name(path, generated)
        function, owner = orig_function_and_class_names_from_key(name)
        before, after = source_of(re.sub(r"\d+$", "orig", generated), function), source_of(generated, function)
        diff = list(difflib.unified_diff(before.splitlines(), after.splitlines(), lineterm="", n=1))[3:]
        key = f"{path.name} {f'{owner}.' if owner else ''}{function}: {_change(before, after)}"
        yield Mutant(name, key, textwrap.indent("\n".join(diff), "    "), _wordless(before) == _wordless(after))


def _change(before: str, after: str) -> str:
    old, new = (re.sub(r"  # .*", "", source).split() for source in (before, after))
    start = _same_at_start(old, new)
    kept = _same_at_start(old[start:][::-1], new[start:][::-1])
    removed, added = (" ".join(words[start : len(words) - kept]) for words in (old, new))
    context = old[:start][-_CONTEXT_WORDS:], old[len(old) - kept :][:_CONTEXT_WORDS]
    return " ".join([*context[0], f"[{_short(removed)} => {_short(added)}]", *context[1]])


def _same_at_start(old: list[str], new: list[str]) -> int:
    shorter = min(len(old), len(new))
    return next((at for at in range(shorter) if old[at] != new[at]), shorter)


def _short(text: str) -> str:
    return text if len(text) <= 120 else f"{text[:60]}...{text[-50:]}"


def _wordless(source: str) -> str:
    """The function without the text that it hands to an exception or a logger."""
    tree = ast.parse(source)
    for call in [node for node in ast.walk(tree) if isinstance(node, ast.Call)]:
        called = ast.unparse(call.func)
        if re.fullmatch(r"_?log\.\w+", called):
            call.args = []
        elif called.endswith("Error"):
            call.args = [argument for argument in call.args if not _is_text(argument)]
    return ast.dump(tree)


def _is_text(node: ast.expr) -> bool:
    """None counts, since mutmut puts it in a text's place."""
    return isinstance(node, ast.JoinedStr) or (isinstance(node, ast.Constant) and isinstance(node.value, str | None))
