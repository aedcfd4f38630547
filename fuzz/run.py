"""Fuzz our parsers with atheris, one after the other: python fuzz/run.py [--seconds N] [TARGET ...]

The corpus grows in fuzz/work/corpus/. One input for each kind of fault is kept in fuzz/work/faults/, and
`--replay FILE` shows its traceback. The status is 1 if this run has found a fault.
"""

import argparse
import importlib
import logging
import multiprocessing
import os
import random
import re
import shutil
import sys
import tempfile
import traceback
from pathlib import Path

import atheris

ROOT = Path(__file__).parents[1]
WORK = ROOT / "fuzz" / "work"
INSTRUMENTED = (
    *("base/**/*", "wire/**/*", "profiles/**/*", "grid/*_file", "aemp/front/guard", "aemp/front/presence"),
    *("aemp/fleet/local_time", "link/tunnel/http", "link/tunnel/mqtt", "link/field/ocpp"),
    *("pki/encoding", "pki/describe", "pki/crls", "pki/ca/orders", "pki/verify", "pki/lint/*", "pki/keys/updates"),
    *("ems/devices/wallboxes/keba/dialogue", "ems/devices/wallboxes/ocpp/readings"),
)
MODULES = ("fuzz_links", "fuzz_devices", "fuzz_files")
MAX_SECONDS_PER_INPUT, MAX_MEGABYTES, MAX_INPUT_BYTES = 20, 2048, 32_768

sys.path.append(str(ROOT / "tests"))


def load_targets():
    for module in MODULES:
        importlib.import_module(module)
    return importlib.import_module("fuzz_table").TARGETS


def load_instrumented_targets():
    """Instrumenting is slow, so it is done once, and only for code that parses."""
    paths = [path.relative_to(ROOT) for pattern in INSTRUMENTED for path in ROOT.glob(f"{pattern}.py")]
    with atheris.instrument_imports(include=[".".join(("smgwkit", *path.with_suffix("").parts)) for path in paths]):
        return load_targets()


def fuzz(name: str, seconds: int, scratch: str) -> None:
    """libFuzzer ends the process, so each target needs its own."""
    os.dup2(os.open(Path(scratch, "log"), os.O_WRONLY | os.O_CREAT), sys.stderr.fileno())
    tempfile.tempdir = scratch
    target = load_targets()[name]()
    corpus, faults, seen = WORK / "corpus" / name, WORK / "faults" / name, set()
    for folder in (corpus, faults):
        folder.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds):
        (corpus / f"seed-{number}").write_bytes(seed)

    def check(data: bytes) -> None:
        try:
            target.check(data)
        except Exception as error:  # It goes on, so that one fault hides no other.
            place = traceback.extract_tb(error.__traceback__)[-1]
            kind = f"{type(error).__name__}-{Path(place.filename).stem}-{place.lineno}"
            if kind not in seen:
                seen.add(kind)
                (faults / kind).write_bytes(data)

    def mutate(data: bytes, max_bytes: int, seed: int) -> bytes:
        if (rng := random.Random(seed)).random() < 0.5:
            return atheris.Mutate(data, max_bytes)
        return with_extreme_word(rng.choice([data, *target.seeds]), rng)[:max_bytes]

    from fuzz_table import with_extreme_word  # Not before the parsers are instrumented.

    logging.disable()
    limits = [f"-max_total_time={seconds}", f"-timeout={MAX_SECONDS_PER_INPUT}", f"-rss_limit_mb={MAX_MEGABYTES}"]
    limits += [f"-max_len={MAX_INPUT_BYTES}"]
    atheris.Setup(
        [name, str(corpus), *limits, f"-artifact_prefix={faults}/", "-print_final_stats=1"],
        check,
        custom_mutator=mutate,
    )
    atheris.Fuzz()


def run_one(name: str, seconds: int) -> bool:
    shutil.rmtree(faults := WORK / "faults" / name, ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch:
        child = multiprocessing.get_context("fork").Process(target=fuzz, args=(name, seconds, scratch))
        child.start()
        child.join()
        log = Path(scratch, "log").read_text(errors="replace")
    inputs = re.search(r"number_of_executed_units: (\d+)", log)
    found = sorted(faults.glob("*"))
    print(f"{name:<22}{int(inputs[1]) if inputs else 0:>10,} inputs, {len(found)} faults", flush=True)
    for line in found or (log.splitlines()[-10:] if child.exitcode else ()):
        print(f"    {line}", flush=True)
    return not (found or child.exitcode)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help="all, if none is named")
    parser.add_argument("--seconds", type=int, default=30, help="for each target")
    parser.add_argument("--replay", type=Path, metavar="FILE")
    arguments = parser.parse_args()
    if arguments.seconds < 1:
        parser.error("--seconds is at least 1")
    if arguments.replay:
        load_targets()[arguments.replay.parent.name]().check(arguments.replay.read_bytes())
        return 0
    targets = load_instrumented_targets()
    if unknown := set(arguments.targets) - set(targets):
        parser.error(f"there is no target {min(unknown)}; there are {', '.join(targets)}")
    passed = [run_one(name, arguments.seconds) for name in arguments.targets or targets]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
