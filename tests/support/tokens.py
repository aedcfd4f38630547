"""Tokens of both kinds in a temporary folder, and an aEMP with its sites on top of them."""

import subprocess
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import pytest

from smgwkit.link.protection import (
    AempProtection,
    AempProtectionConfig,
    MessageRefusedError,
    SiteProtection,
    SiteProtectionConfig,
    TokenConfig,
)
from smgwkit.pki.keys import LAB_KDF_COST, TokenSpec, create_token

from .peers import program, unavailable

PIN, PUK = "123456", "87654321"
NOW = datetime(2025, 5, 11, 11, 50, tzinfo=UTC)
_MODULES = [Path(folder, "softhsm/libsofthsm2.so") for folder in ("/usr/lib", "/usr/local/lib", "/opt/homebrew/lib")]


@contextmanager
def new_tokens(kind, folder, *names):
    """Give a TokenSpec for each name. `kind` is "software" or "pkcs11"."""
    pin_file = folder / "pin"
    pin_file.write_text(PIN)
    if kind == "software":
        for name in names:
            create_token(folder / f"{name}.token", pin=PIN, puk=PUK, kdf_cost=LAB_KDF_COST)
        yield [TokenSpec(str(folder / f"{name}.token"), pin_file) for name in names]
        return
    import pkcs11

    module = str(
        next((path.resolve() for path in _MODULES if path.exists()), None) or unavailable("SoftHSM is not installed")
    )
    (folder / "softhsm").mkdir()
    (folder / "softhsm.conf").write_text(f"directories.tokendir = {folder / 'softhsm'}\nlog.level = ERROR\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SOFTHSM2_CONF", str(folder / "softhsm.conf"))
        for name in names:
            command = ["--init-token", "--free", "--label", name, "--pin", PIN, "--so-pin", PUK]
            subprocess.run([program("softhsm2-util"), *command], check=True, capture_output=True)
        pkcs11.unload(module)  # SoftHSM reads its config once, as it is loaded.
        try:
            yield [TokenSpec(f"pkcs11:token={name}?module-path={module}", pin_file) for name in names]
        finally:
            pkcs11.unload(module)


class Pair:
    """Both ends for one site, each of which can be restarted."""

    def __init__(self, folder, aemp_token, site_token, *, name="a", aemp="aemp", **settings):
        self.folder, self.name = folder, name
        self.aemp_config = AempProtectionConfig(token=TokenConfig.of(aemp_token), aemp=aemp, **settings)
        self.site_config = SiteProtectionConfig(token=TokenConfig.of(site_token), aemp=aemp, **settings)
        self.site_state = folder / f"{name}-{aemp}.json"
        self.fleet = self.site = None
        self.restart_aemp()
        self.restart_site()

    @property
    def aemp(self):
        return self.fleet.site(self.name)

    def restart_aemp(self, now=NOW):
        if self.fleet:
            self.fleet.close()
        self.fleet = AempProtection(self.aemp_config, state_path=self.folder / f"{self.aemp_config.aemp}.db", now=now)

    def restart_site(self, now=NOW):
        if self.site:
            self.site.close()
        self.site = SiteProtection(self.site_config, site=self.name, state_path=self.site_state, now=now)

    def command_arrives(self, now=NOW):
        return self.site.open("grid", self.aemp.seal("grid", b"red", now), now) == b"red"

    def finish_rotation(self, now=NOW):
        """Do what the programs do on a connection. Return the updates that were sent."""
        sent, update = [], self.aemp.pending_update()
        while update:
            sent.append(update)
            update = self.aemp.handle_answer(self.site.handle_update(update, now), now)
        return sent

    def close(self):
        self.fleet.close()
        self.site.close()


@contextmanager
def refused(*reasons):
    with pytest.raises(MessageRefusedError) as raised:
        yield
    assert raised.value.reason in reasons, raised.value
