"""The `protection` section of an EMS's and an aEMP's config."""

from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from ...base.config import ConfigModel, ConfigPath, Seconds
from ...base.errors import InputError
from ...pki.keys import TokenSpec
from ...pki.keys.layers import MAX_TOLERANCE_S
from ...pki.keys.pkcs11_uri import is_pkcs11_uri, parse_pkcs11_uri
from ...wire.envelope import Level
from ...wire.messages import Held, Recall, Refusal, SiteName

KEYS_KIND = "keys"
_LIKE_GRID = (Held.kind, Recall.kind)
_DEFAULT_LEVELS = {"grid": Level.AUTHENTICATED}
# This list cannot grow: a name that is close to a newer kind may be a user's own kind already.
_SPELLING_CHECKED = ("grid", "prices", "hello", "ack", "status", "flexibility")


class TokenConfig(ConfigModel):
    file: ConfigPath | None = None
    """A software token."""
    pkcs11: str | None = None
    """A PKCS#11 token, as pkcs11:token=LABEL?module-path=FILE."""
    pin_file: ConfigPath | None = None
    pin_env: str | None = None
    """The environment variable with the PIN. Without this and `pin_file`, it is SMGWKIT_PIN."""

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if (self.file is None) == (self.pkcs11 is None):
            raise ValueError("give either `file` or `pkcs11`")
        if self.pin_file and self.pin_env:
            raise ValueError("give `pin_file` or `pin_env`, not both")
        if self.pkcs11 is not None:
            try:
                parse_pkcs11_uri(self.pkcs11)
            except InputError as error:
                raise ValueError(str(error)) from None
        return self

    @classmethod
    def of(cls, spec: TokenSpec) -> Self:
        if is_pkcs11_uri(spec.location):
            return cls(pkcs11=spec.location, pin_file=spec.pin_file, pin_env=spec.pin_env)
        return cls(file=Path(spec.location), pin_file=spec.pin_file, pin_env=spec.pin_env)

    def spec(self) -> TokenSpec:
        return TokenSpec(self.pkcs11 or str(self.file), self.pin_file, self.pin_env)


def _checked_kinds(levels: dict[str, Level]) -> dict[str, Level]:
    """Users may have kinds of their own, but a slip of the pen must not leave one of ours unprotected."""
    for kind in levels:
        if kind == KEYS_KIND:
            raise ValueError("key updates protect themselves, and take no level")
        if kind in _LIKE_GRID:
            raise ValueError(f"`{kind}` always has the level of `grid`")
        meant = get_close_matches(kind.strip().lower(), _SPELLING_CHECKED, 1, 0.75)
        if meant and kind not in _SPELLING_CHECKED:
            raise ValueError(f"there is no kind of message {kind!r}; did you mean {meant[0]!r}?")
    return levels


Levels = Annotated[dict[str, Level], AfterValidator(_checked_kinds)]


class SiteProtectionConfig(ConfigModel):
    token: TokenConfig | None = None
    aemp: str = "aemp"
    """The aEMP's name, as it was given at personalisation."""
    levels: Levels = Field(default={})
    """The level of each kind of message: what is sent, and the least that is accepted. `grid` is authenticated."""
    default_level: Level = Level.NONE
    """The level of the kinds that `levels` leaves out, except `refusal`. It can raise `grid`, but not lower it."""
    tolerance_seconds: Seconds = 1800
    """How far a message's time may lie from the receiver's clock: its time in transit plus the skew."""

    @field_validator("tolerance_seconds")
    @classmethod
    def _within_a_keys_life(cls, seconds: float) -> float:
        if not 1 <= seconds <= MAX_TOLERANCE_S:
            raise ValueError("the tolerance lies between 1s and 6h, so that no temporary key lasts over a day")
        return seconds

    def level_table(self, overrides: Mapping[str, Level] | None = None) -> dict[str, Level]:
        defaults = {
            kind: max(level, self.default_level, key=lambda each: each.strength)
            for kind, level in _DEFAULT_LEVELS.items()
        }
        # A refusal must arrive just when the keys or the clocks are wrong, and it changes no limit.
        table = {**defaults, Refusal.kind: Level.NONE, **self.levels, **(overrides or {})}
        # The aEMP learns limits from `held`, so whoever could forge that could forge a command.
        return table | dict.fromkeys(_LIKE_GRID, table["grid"])

    def require_token_for(self, levels: Mapping[str, Level]) -> None:
        settings = [
            f"`levels: {{{kind}: none}}`"
            for kind, level in levels.items()
            if level.needs_key and kind not in _LIKE_GRID
        ]
        settings += ["`default_level: none`"] if self.default_level.needs_key else []
        if settings and self.token is None:
            raise InputError(
                "protection: authenticated and encrypted messages need a `token` (see `smgwkit keys --help`); "
                f"to do without, write {' and '.join(settings)} at both ends"
            )


class AempProtectionConfig(SiteProtectionConfig):
    sites: dict[SiteName, Levels] = Field(default={})
    """Levels for single sites, laid over `levels`."""
    rotate_after_days: float | None = Field(default=30, gt=0, le=36500)
    """The age at which a working key is replaced. Null: only on request."""
