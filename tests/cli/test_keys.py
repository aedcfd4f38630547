import json

import pytest

from support.tokens import PIN, PUK, new_tokens


@pytest.fixture(autouse=True)
def secrets(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name, value in {"PIN": PIN, "SITE_PIN": PIN, "AEMP_PIN": PIN, "PUK": PUK, "NEW_PIN": "new pin"}.items():
        monkeypatch.setenv(f"SMGWKIT_{name}", value)


@pytest.mark.parametrize("kind", ["software", "pkcs11"])
def test_personalising_a_site(smgwkit, tmp_path, kind):
    def pairs(token):
        return json.loads(smgwkit("keys", "status", token, "--format", "json").out)["pairs"]

    def personalise(site_token, *options):
        return smgwkit("keys", "personalise", "house-1", "--site-token", site_token, "--aemp-token", "aemp", *options)

    assert smgwkit("keys", "create", "aemp", "--kdf-cost", 4).status == 0
    with new_tokens(kind, tmp_path, "site", "spare") as (site, spare):
        assert "is now personalised" in personalise(site.location).err
        first = pairs("aemp")
        assert first == pairs(site.location)
        assert [(each["aemp"], each["site"], each["state"]) for each in first] == [("aemp", "house-1", "ready")]
        assert "already" in personalise(site.location).err
        outcome = personalise(spare.location)
        assert outcome.status == 2 and "--replace" in outcome.err and pairs("aemp") == first
        assert personalise(spare.location, "--replace").status == 0
        assert pairs("aemp") == pairs(spare.location) != first
    assert "house-1" in smgwkit("keys", "status", "aemp").out
    assert "a token of their own" in personalise("aemp").err


def test_blocking_and_unblocking(smgwkit, monkeypatch):
    smgwkit("keys", "create", "token", "--kdf-cost", 4)
    assert smgwkit("keys", "change-pin", "token").status == 0
    assert [smgwkit("keys", "status", "token").status for _ in range(4)] == [2, 2, 2, 1]
    monkeypatch.setenv("SMGWKIT_NEW_PIN", PIN)
    assert smgwkit("keys", "unblock", "token").status == 0
    assert json.loads(smgwkit("keys", "status", "token", "--format", "json").out)["pairs"] == []


@pytest.mark.parametrize(
    ("pin", "options", "cause"),
    [
        ("123", [], "at least 6 characters"),
        (PUK, [], "must differ"),
        ("", [], "set the environment variable SMGWKIT_PIN"),
        (PIN, ["--kdf-cost", "40"], "between 1 and 20"),
    ],
)
def test_a_token_is_not_made_from_bad_settings(smgwkit, monkeypatch, tmp_path, pin, options, cause):
    monkeypatch.setenv("SMGWKIT_PIN", pin)
    outcome = smgwkit("keys", "create", "token", *options)
    assert outcome.status == 2 and cause in outcome.err and not list(tmp_path.iterdir())


@pytest.mark.parametrize("site", ["Haus Müller", "a/b", "+", "x" * 65])
def test_a_name_that_no_site_can_have_gets_no_keys(smgwkit, site):
    outcome = smgwkit("keys", "personalise", site, "--site-token", "site", "--aemp-token", "aemp")
    assert (outcome.status, "is no site's name" in outcome.err) == (2, True)
