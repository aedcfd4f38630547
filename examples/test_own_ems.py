import sys
from pathlib import Path

import pytest


@pytest.mark.smgw(external="cls")
def test_my_ems_keeps_red(smgw_lab):
    smgw_lab.launch(sys.executable, Path(__file__).with_name("own_ems.py"), smgw_lab.folder)
    smgw_lab.expect("power", min_w=10000, within="30s")
    smgw_lab.set_phase("red")
    smgw_lab.expect("command", state="obeyed", within="10s", during="4s")
