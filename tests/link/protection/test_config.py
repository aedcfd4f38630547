from pathlib import Path

import pytest
from pydantic import ValidationError

from smgwkit.base.errors import InputError
from smgwkit.link.protection import SiteProtectionConfig, TokenConfig
from smgwkit.pki.keys import TokenSpec

URI = "pkcs11:token=a?module-path=/lib/module.so"


@pytest.mark.parametrize("location", ["/tokens/a.token", URI])
@pytest.mark.parametrize("pin", [{"pin_file": Path("/tokens/pin")}, {"pin_env": "PIN"}])
def test_a_token_and_its_pin_are_named_alike_both_ways(location, pin):
    assert TokenConfig.of(TokenSpec(location, **pin)).spec() == TokenSpec(location, **pin)


@pytest.mark.parametrize(
    ("token", "cause"),
    [
        ({"file": "a", "pkcs11": URI}, "either `file` or `pkcs11`"),
        ({"file": "a", "pin_file": "pin", "pin_env": "PIN"}, "not both"),
        ({"pkcs11": "pkcs11:token=a"}, "module-path"),
    ],
)
def test_a_token_that_is_named_wrongly_is_refused(token, cause):
    with pytest.raises(ValidationError, match=cause):
        TokenConfig(**token)


def test_the_tolerance_lies_between_a_second_and_six_hours():
    for seconds in (1, 21_600):
        assert SiteProtectionConfig(tolerance_seconds=seconds).tolerance_seconds == seconds
    for seconds in (0.5, 21_601):
        with pytest.raises(ValidationError):
            SiteProtectionConfig(tolerance_seconds=seconds)


def test_a_slip_is_seen_through_capitals_and_spaces_but_another_word_is_none():
    with pytest.raises(ValidationError, match="did you mean 'grid'"):
        SiteProtectionConfig(levels={"  GRID  ": "none"})
    assert SiteProtectionConfig(levels={"state": "none"}).levels


def test_without_a_token_each_setting_that_needs_one_is_named():
    config = SiteProtectionConfig(default_level="encrypted", levels={"prices": "checksum"})
    with pytest.raises(InputError, match=r"write `levels: \{grid: none\}` and `default_level: none` at both ends"):
        config.require_token_for(config.level_table())
    with pytest.raises(InputError, match=r"write `levels: \{grid: none\}` at both ends"):
        SiteProtectionConfig().require_token_for(SiteProtectionConfig().level_table())
