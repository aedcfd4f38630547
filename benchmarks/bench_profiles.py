"""Does validation grow with the number of profiles, and no faster? And what does the command cost to start?

All times are CPU times. The peer is PyYAML's C loader, which only parses the same file.
"""

import gc
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import yaml

from smgwkit.base.documents.reading import dump_yaml
from smgwkit.pki import Pki
from smgwkit.pki.encoding import to_pem
from smgwkit.profiles import validate_profiles

COUNTS = (100, 1_000, 10_000)
EMTS = 10
MAX_GROWTH = 15


def write_sets(folder, pki):
    """Each CLS has its own inline certificate and one tunnel. In a faulty set, every proxy profile has three faults."""

    def pem(role, name):
        return to_pem(pki.issue(role, name).certificates).decode()

    wan = [
        {"id": f"wan-{n}", "scenario": "INFO-REPORT", "role": "active-emt", "addresses": [f"emt{n}.example:443"]}
        | {"tls_certificate": pem("emt", f"emt{n}")}
        for n in range(EMTS)
    ]
    with pki.batch():
        han = [
            {"id": f"han-{n}", "scenario": "HKS3", "certificate": pem("cls", f"cls{n}")}
            for n in range((max(COUNTS) - EMTS) // 2)
        ]
    valid = [
        {"id": f"proxy-{n}", "scenario": "HKS3", "han_profile": f"han-{n}", "wan_profile": f"wan-{n % EMTS}"}
        | {"cls_id": f"cls-{n}", "emt_id": "emt", "local_server_name": "aemp.lab", "max_session_seconds": "48h"}
        for n in range(len(han))
    ]
    faulty = [each | {"han_profile": f"hna-{n}", "cls_id": "same", "priorty": 1} for n, each in enumerate(valid)]
    for count in COUNTS:
        tunnels = (count - EMTS) // 2
        shared = dump_yaml({"han": han[:tunnels], "wan": wan})
        for name, proxy in (("valid", valid), ("faulty", faulty)):
            (folder / f"{name}-{count}.yaml").write_text(shared + dump_yaml({"proxy": proxy[:tunnels]}))


def cpu_seconds(function, *arguments, **options):
    """The best of three runs, and the result."""
    times = []
    for _ in range(3):
        gc.collect()
        start = time.process_time()
        result = function(*arguments, **options)
        times.append(time.process_time() - start)
    return min(times), result


def process_cpu_seconds(*arguments):
    before = os.times()
    for _ in range(5):
        subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    after = os.times()
    return (after.children_user + after.children_system - before.children_user - before.children_system) / 5


def main():
    pki, holds = Pki.in_memory(), True
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_sets(folder, pki)
        print("set     profiles  findings  CPU s  growth  over parsing alone")
        for name in ("valid", "faulty"):
            previous = None
            for count in COUNTS:
                path = folder / f"{name}-{count}.yaml"
                seconds, findings = cpu_seconds(validate_profiles, path, trust=pki.trust_store())
                parsing, _ = cpu_seconds(yaml.load, path.read_text(), yaml.CSafeLoader)
                growth = f"{seconds / previous:.1f}x" if previous else ""
                print(f"{name:7} {count:8} {len(findings):9} {seconds:6.3f} {growth:>7}  {seconds / parsing:.2f}x")
                holds &= bool(findings) == (name == "faulty") and (not previous or seconds / previous <= MAX_GROWTH)
                previous = seconds
        command = process_cpu_seconds("-m", "smgwkit.cli", "profiles", "validate", folder / "valid-100.yaml")
        libraries = process_cpu_seconds("-c", "import typer, yaml, cryptography.x509; from pydantic import BaseModel")
    print(f"the command on 100 profiles: {command:.2f} s, {command / libraries:.1f}x importing its four libraries")
    print(f"ten times the profiles take at most {MAX_GROWTH} times as long: {'yes' if holds else 'NO'}")
    return 0 if holds else 1


if __name__ == "__main__":
    sys.exit(main())
