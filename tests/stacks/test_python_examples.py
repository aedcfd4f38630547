"""examples/own_cls.py and own_aemp.py, through every check."""

import json

import pytest

from smgwkit.lab.checks.examining.terms import Role
from support.stacks.cases import Case
from support.stacks.recipes import Recipe


def example(part, role, hks):
    lab = {
        "hks": hks,
        "site": "house",
        "trust": "pki/trust.crt",
        "crl": "pki/crl.pem",
        "gateway": {
            "socks": "127.0.0.1:1080",
            "han_certificate": "pki/gateway/han.crt",
            "wan_certificate": "pki/gateway/tls.crt",
        },
        "cls": {"address": "127.0.0.1:8443", "certificate": "pki/cls/han.crt", "key": "pki/cls/han.key"},
        "aemp": {"address": "127.0.0.1:8883", "certificate": "pki/aemp/tls.crt", "key": "pki/aemp/tls.key"},
    }
    lab["aemp"]["server_name"] = "aemp.lab"
    recipe = Recipe(f"own_{part}.py").changed("", f"#   $ OPENSSL_CONF=openssl.cnf python own_{part}.py .\n")
    if role in Role.CLIENT:  # It waits by the test's clock, as waits.c makes the C client do.
        recipe = recipe.changed("time.sleep(", '(lambda wait_s: input(f"wait {wait_s}\\n"))(')
    return Case(f"{part}-hks{hks}", role, recipe.changed("", json.dumps(lab), "lab.json"), speaks="mqtt")


@pytest.mark.parametrize(
    "case",
    [example("cls", Role.SOCKS_CLS, 3), example("cls", Role.LISTENING_CLS, 5), example("aemp", Role.AEMP, 5)],
    ids=str,
)
async def test_no_must_fails(case, trial):
    results = (await trial.check()).values()
    faults = [each for each in results if each.blocked or (each.status == "fail" and each.check.level == "must")]
    assert {each.check.name: each.detail for each in faults} == {}, trial.program.log[-2000:]
