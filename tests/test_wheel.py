"""The wheel holds the whole product and nothing else, and works outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import zipfile

import pytest

from support.manual import ROOT, blocks

FOLDERS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-dir"].values()
BUILD = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
# Started with -S, which leaves out the .pth file that points to the checkout. No extra can be imported.
WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys("influxdb_client ocpp pandapower pandas pkcs11 pymodbus pytest scipy serial".split()))
from smgwkit.cli import main
assert "installed" in main.__file__, main.__file__
main.main()
"""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    wanted = {f"smgwkit/{path.relative_to(source)}" for path in source.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    (source / "lab/runner/__pycache__").mkdir()
    (source / "lab/runner/__pycache__/stale.cpython-311.pyc").touch()
    subprocess.run([sys.executable, "-c", BUILD], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        yield wheel, wanted


def test_the_wheel_holds_every_file_and_runs_the_readmes_demo_with_no_extra(built, tmp_path):
    wheel, wanted = built
    assert {name for name in wheel.namelist() if ".dist-info/" not in name} == wanted
    wheel.extractall(tmp_path / "installed")
    path = os.pathsep.join([str(tmp_path / "installed"), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")])

    def run(*words):
        command = [sys.executable, "-S", "-c", WITHOUT_EXTRAS, *words]
        environment = os.environ | {"PYTHONPATH": path}
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    demo = run("demo", "--hks", "3")
    assert demo.returncode == 0, demo.stdout + demo.stderr
    promised = blocks("console", page="README.md")[0].text.splitlines()[1:7]
    # The numbers of messages may differ with the order in which tasks ran.
    assert [re.sub(r"\d+ messages", "", line) for line in demo.stdout.splitlines()[:6]] == [
        re.sub(r"\d+ messages", "", line) for line in promised
    ]
    assert "<svg" in (tmp_path / "smgwkit-report.html").read_text()

    grid = run("grid", "example", "feeder")
    assert grid.returncode == 2
    assert "pip install '.[grid]'" in grid.stderr
