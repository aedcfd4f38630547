import sys
from pathlib import Path

import pytest


@pytest.mark.smgw(hks=3, external="cls")
def test_my_cls_takes_a_limit(smgw_lab):
    cls = smgw_lab.launch(sys.executable, Path(__file__).with_name("own_cls.py"), smgw_lab.folder)
    smgw_lab.set_phase("yellow", max_w=4200)
    smgw_lab.wait_until(lambda: smgw_lab.site().acknowledged)
    assert "limit in W: 4200" in cls.output
