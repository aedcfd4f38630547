"""What end-to-end protection costs an aEMP, in CPU time, beside bare AES-GCM in the same run.

Usage: bench_keys.py [SITES]
"""

import os
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from smgwkit.link.protection import AempProtection, AempProtectionConfig, TokenConfig
from smgwkit.pki.keys import personalise, personalise_lab

PAYLOAD = bytes(120)  # About the size of a grid state.


def cpu_s(work):
    started = time.process_time()
    work()
    return time.process_time() - started


def measure(folder, count):
    now, names = datetime.now(UTC), [f"site-{number}" for number in range(count)]
    tokens = personalise_lab(folder, sites=["all"])  # Only the aEMP is measured, so the sites share a token.
    with tokens.aemp.open() as at_aemp, tokens.sites["all"].open() as at_site, at_aemp.batch(), at_site.batch():
        for name in names:
            personalise(at_aemp, at_site, aemp="aemp", site=name)
    config = AempProtectionConfig(token=TokenConfig.of(tokens.aemp))
    fleet = AempProtection(config, state_path=folder / "protection.db", now=now)
    first_s, again_s = (cpu_s(lambda: fleet.maintain(now)) for _ in range(2))
    keys = [AESGCM(os.urandom(32)) for _ in names]
    seal_s = min(cpu_s(lambda: [fleet.site(name).seal("grid", PAYLOAD, now) for name in names]) for _ in range(5))
    bare_s = min(cpu_s(lambda: [key.encrypt(os.urandom(12), b"", PAYLOAD) for key in keys]) for _ in range(5))
    rotate_s = cpu_s(lambda: [fleet.site(name).rotate(now) for name in names[:20]]) / len(names[:20])
    fleet.close()
    print(
        f"{count:>6} sites: red sealed for all in {seal_s * 1e3:.1f} ms, {seal_s / count * 1e6:.1f} us each, "
        f"{seal_s / bare_s:.1f}x bare AES-GCM; loading all keys {first_s:.2f} s, upkeep {again_s:.2f} s; "
        f"starting one rotation {rotate_s * 1e3:.1f} ms"
    )


if __name__ == "__main__":
    most = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    for sites in (max(1, most // 10), most):
        with tempfile.TemporaryDirectory() as temporary:
            measure(Path(temporary), sites)
