"""Run mutmut on a copy of the code: python mutants/run.py [--survivors] [--only TEXT] [--test PATH] [PART ...]

The status is 1 if a mutant survives without a reason in mutants/<part>.txt, or a reason has no survivor.
It is 2 if the mutants could not be run.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

from catalogue import Mutant, mutants_of
from mutmut.stats import status_by_exit_code
from workspace import ROOT, lay_out

# The sources of each part, and its tests.
PARTS = {
    "fleet": (
        ["aemp/fleet", "wire/obedience.py", "wire/states.py"],
        # The model tests are too slow to run for each survivor.
        ["tests/aemp/fleet", "tests/wire/test_obedience.py", "tests/wire/test_states.py", "--ignore-glob=*_model.py"],
    ),
    "control": (["ems/control"], ["tests/ems/control"]),
    "protection": (["link/protection", "wire/envelope.py"], ["tests/link/protection", "tests/wire/test_envelope.py"]),
}
WORK = ROOT / ".venv" / "mutants"
NOTICED = ("killed", "timeout", "segfault")


class CannotRunError(Exception):
    pass


def read_reasons(path: Path) -> set[str]:
    """The mutants that have a reason. Each paragraph is a reason in comment lines, and then its mutants."""
    excused: set[str] = set()
    for paragraph in filter(str.strip, path.read_text().split("\n\n")):
        lines = [line.strip() for line in paragraph.strip().splitlines()]
        if not lines[0].startswith("# "):
            raise CannotRunError(f"{path}: no reason stands above {lines[0]!r}")
        excused.update(line for line in lines if not line.startswith("#"))
    return excused


def run_mutmut(folder: Path, mutants: list[Mutant]) -> dict[str, str]:
    """What became of each mutant, by its name."""
    if not mutants:
        return {}
    log = folder / "mutmut.log"
    print(f"Running {len(mutants)} mutants; the progress is in {log.relative_to(ROOT)}", flush=True)
    command = [Path(sys.executable).with_name("mutmut"), "run", "--max-children", "1", *(each.name for each in mutants)]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    in_memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None  # Or syncing files takes most of the time.
    with log.open("w") as output, tempfile.TemporaryDirectory(dir=in_memory) as scratch:
        environment["PYTEST_ADDOPTS"] = f"--basetemp={scratch}/tests"
        if subprocess.run(command, cwd=folder, env=environment, stdout=output, stderr=output).returncode:
            raise CannotRunError(f"{log.read_text()[-3000:]}\nmutmut failed. Do the tests pass without a mutant?")
    metas = [json.loads(path.read_text()) for path in (folder / "mutants").rglob("*.py.meta")]
    codes = {name: code for meta in metas for name, code in meta["exit_code_by_key"].items()}
    return {each.name: status_by_exit_code[codes[each.name]] for each in mutants}


def examine(part: str, *, only_survivors: bool, only: str, tests: list[str] | None) -> bool:
    started_s, folder, memory = time.monotonic(), WORK / part, WORK / f"{part}-killed.json"
    reasons = ROOT / "mutants" / f"{part}.txt"
    excused = read_reasons(reasons)
    code, own_tests = PARTS[part]
    tests = tests or own_tests
    if missing := [test for test in tests if test[0] != "-" and not (ROOT / test.partition("::")[0]).exists()]:
        raise CannotRunError(f"there is no {missing[0]}")
    sources = lay_out(folder, code, tests)
    with chdir(folder):  # mutmut reads its settings from there.
        everything = [mutant for path in sources for mutant in mutants_of(path)]
    wanted = [each for each in everything if only in each.key and not each.only_rewords]
    killed = set(json.loads(memory.read_text())) if memory.exists() else set()
    chosen = [each for each in wanted if not (only_survivors and each.key in killed)]

    outcomes = run_mutmut(folder, chosen)
    survivors = [each for each in chosen if outcomes[each.name] not in NOTICED]
    surviving = {each.key for each in survivors}
    memory.write_text(json.dumps(sorted((killed | {each.key for each in chosen}) - surviving)))

    for each in survivors:
        remark = "has a reason" if each.key in excused else "NEEDS A TEST OR A REASON"
        print(f"\n{outcomes[each.name]}, {remark}:\n{each.key}\n{each.diff}")
    idle = sorted(key for key in excused - surviving if only in key)
    for key in idle:
        print(f"\n{reasons.relative_to(ROOT)} gives a reason for what is no survivor:\n{key}")
    unexplained = sum(each.key not in excused for each in survivors)
    print(
        f"\n{part}: {len(wanted)} mutants, {len(chosen)} run in {time.monotonic() - started_s:.0f} s, "
        f"{list(outcomes.values()).count('timeout')} timed out, {len(survivors)} survived, {unexplained} without a "
        f"reason. {sum(each.only_rewords for each in everything)} more only change a message's wording."
    )
    return not unexplained and not idle


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; by default all")
    parser.add_argument("--survivors", action="store_true", help="skip the mutants that an earlier run has killed")
    parser.add_argument("--only", default="", metavar="TEXT", help="only mutants with this in their line")
    parser.add_argument("--test", action="append", metavar="PATH", help="run this in place of the part's tests")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    try:
        passed = [
            examine(part, only_survivors=arguments.survivors, only=arguments.only, tests=arguments.test)
            for part in arguments.parts or PARTS
        ]
    except (CannotRunError, OSError) as error:
        print(error, file=sys.stderr)
        return 2
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
