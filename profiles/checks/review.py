"""What the checks work with: the set under review, the gateway that it is meant for, and the faults that they find."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

from ...base.config_faults import suggest
from ...base.documents.reading import Place
from ...base.findings import Rule
from .. import rules
from ..dialect import Dialect, standard_dialect
from ..models.common import Profile, UnreadField

if TYPE_CHECKING:
    from ...pki.verify import TrustStore

GATEWAY_KEY_IDS = ("tls", "sig", "enc", "han")
_MAX_SUGGESTION_CANDIDATES = 200  # Comparing every wrong id with every id would grow with the square.
_EARLIEST, _LATEST = datetime.min.replace(tzinfo=UTC), datetime.max.replace(tzinfo=UTC)

Kind = TypeVar("Kind", bound=Profile)


@dataclass(frozen=True)
class Target:
    """The gateway that a set is checked for."""

    now: datetime
    dialect: Dialect = field(default_factory=standard_dialect)
    key_ids: Sequence[str] = GATEWAY_KEY_IDS
    trust: "TrustStore | None" = None
    is_whole_set: bool = False
    """Whether the set is all that the gateway will have, so that the admin's profiles must be in it."""


@dataclass(frozen=True)
class Issue:
    """A finding before it has a location. Without a profile, it is about the whole set."""

    rule: Rule
    profile: Profile | None
    place: Place
    message: str
    fix: str | None = None


@dataclass
class Review:
    profiles: Sequence[Profile]
    target: Target
    is_partial: bool = False
    """Whether a file or a profile could not be read at all, so that something may only seem to be missing."""

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [profile for profile in self.profiles if isinstance(profile, kind)]

    def each(self, kind: type[Kind], *checks: Callable[[Kind, "Review"], Iterable[Issue]]) -> Iterator[Issue]:
        """Run each check on each profile of a kind, as far as the fields that it needs could be read."""
        for profile in self.of_kind(kind):
            for check in checks:
                with suppress(UnreadField):
                    yield from check(profile, self)

    def find(self, kind: type[Kind], profile_id: str) -> Kind | None:
        found = self._by_kind[kind.kind].get(profile_id)
        return found if isinstance(found, kind) else None

    def check_reference(self, profile: Profile, place: Place, kind: type[Profile], wanted: str) -> Iterator[Issue]:
        if self.find(kind, wanted) is None and not self.is_partial:
            known = self._by_kind[kind.kind]
            meant = suggest(wanted, known) if len(known) <= _MAX_SUGGESTION_CANDIDATES else None
            message = f"there is no {kind.kind} profile {wanted!r}"
            yield Issue(rules.REFERENCE_UNKNOWN, profile, place, message, meant and f"Did you mean {meant!r}?")

    @cached_property
    def _by_kind(self) -> dict[str, dict[str, Profile]]:
        index: dict[str, dict[str, Profile]] = defaultdict(dict)
        for profile in self.profiles:
            with suppress(UnreadField):
                index[profile.kind].setdefault(profile.id, profile)
        return index

    def clashes(self, kind: type[Kind], keys: Callable[[Kind], Iterable[Hashable]]) -> Iterator[tuple[Kind, Kind]]:
        """Find each profile that shares a key with another one while both are active, together with that other."""
        groups: dict[Hashable, list[tuple[datetime, datetime, Kind]]] = defaultdict(list)
        for profile in self.of_kind(kind):
            with suppress(UnreadField):
                start, end = profile.valid_from or _EARLIEST, profile.valid_until or _LATEST
                for key in keys(profile) if profile.active and start < end else ():
                    groups[key].append((start, end, profile))
        reported: set[int] = set()
        for group in groups.values():
            group.sort(key=lambda member: member[0])
            _, latest_end, longest = group[0]
            for start, end, profile in group[1:]:
                if start < latest_end and id(profile) not in reported:
                    reported.add(id(profile))
                    yield profile, longest
                if end > latest_end:
                    latest_end, longest = end, profile


def label(profile: Profile) -> str:
    try:
        return f"{profile.kind} profile {profile.id!r}"
    except UnreadField:
        return f"a {profile.kind} profile"


def unused_fields(profile: Profile, names: Iterable[str], where: str) -> Iterator[Issue]:
    for name in names:
        if getattr(profile, name) != type(profile).model_fields[name].default:
            yield Issue(rules.FIELD_UNUSED, profile, (name,), f"{name} has no effect {where}")
