"""The enrolled sites, and which of them a gateway's certificate stands for."""

import logging
import unicodedata
from collections.abc import Callable
from pathlib import Path

from cryptography import x509
from filelock import FileLock

from ...base.config import dump_config, load_config, validate_document
from ...base.documents.reading import read_document
from ...base.errors import InputError, RefusedError, SmgwkitError, StorageError
from ...base.files import stamp_of, write_atomically
from ...link.clock import Clock
from ...link.service import Service
from ...pki.identity import common_name_of, device_id_of, load_certificates, role_of
from ...wire.messages import SITE_NAME
from ..fleet.config import SiteConfig
from .config import Enrolment, SitesFile

log = logging.getLogger(__name__)


def gateway_id_of(certificate: x509.Certificate) -> str:
    return device_id_of(certificate) or common_name_of(certificate).upper().removesuffix(".SMGW")


def read_gateway_id(path: Path) -> str:
    certificate = load_certificates(path)[0]
    if role_of(certificate) != "gateway":
        raise InputError(f"{path}: {common_name_of(certificate)!r} is not a gateway's certificate")
    return gateway_id_of(certificate)


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def _index(sites: dict[str, SiteConfig]) -> dict[str, str]:
    """The site of each gateway id."""
    names: dict[str, str] = {}
    substations: dict[str, str | None] = {}
    spellings: dict[tuple[str, str], str] = {}
    for name, site in sites.items():
        gateway_id = read_gateway_id(site.certificate) if site.certificate else str(site.gateway_id).strip().upper()
        if names.setdefault(gateway_id, name) != name:
            raise InputError(f"the sites {names[gateway_id]} and {name} have the same gateway, {gateway_id}")
        for kind, group in (("transformer", site.transformer), ("substation", site.substation)):
            # A command for one spelling would silently miss the sites of the other.
            if group and (first := spellings.setdefault((kind, _folded(group)), group)) != group:
                raise InputError(f"site {name}: other sites spell the {kind} {group!r} as {first!r}")
        if site.transformer and substations.setdefault(site.transformer, site.substation) != site.substation:
            raise InputError(f"site {name}: other sites put the transformer {site.transformer} in another substation")
    return names


def _joined(config: Enrolment, more: dict[str, SiteConfig]) -> dict[str, SiteConfig]:
    if twice := config.sites.keys() & more.keys():
        raise InputError(f"{config.sites_file}: the site {min(twice)} stands in the config file as well")
    return config.sites | more


class Roster(Service):
    def __init__(self, config: Enrolment, clock: Clock) -> None:
        super().__init__()
        self.on_change: list[Callable[[], object]] = []
        self._config = config
        self._clock = clock
        self._stamp = stamp_of(config.sites_file)
        if config.sites_file and self._stamp is None:
            log.warning("%s does not exist yet; `smgwkit aemp enrol` writes it", config.sites_file)
        self._error: str | None = None
        self._take(*self._read(must_exist=self._stamp is not None))

    async def start(self) -> None:
        if self._config.sites_file:
            self.spawn(self._watch(self._config.sites_file))

    def problem(self, *, has_had_sites: bool) -> str | None:
        """Before the first site is enrolled, there is no file to miss."""
        is_missing = self._config.sites_file is not None and self._stamp is None and has_had_sites
        return self._error or (
            f"{self._config.sites_file} is missing; its sites keep their limits" if is_missing else None
        )

    def site_of(self, certificate: x509.Certificate) -> str:
        gateway_id = gateway_id_of(certificate)
        if gateway_id not in self._names:
            raise RefusedError(f"the gateway {gateway_id!r} is not enrolled; add it to the aEMP's sites")
        return self._names[gateway_id]

    def _read(self, must_exist: bool = True) -> tuple[dict[str, SiteConfig], dict[str, str]]:
        path = self._config.sites_file
        sites = _joined(self._config, load_config(path, SitesFile).sites if path and must_exist else {})
        return sites, _index(sites)

    def _take(self, sites: dict[str, SiteConfig], names: dict[str, str]) -> None:
        self.sites, self._names = sites, names
        self.gateway_ids = {name: gateway_id for gateway_id, name in names.items()}

    async def _watch(self, path: Path) -> None:
        while True:
            await self._clock.sleep(self._config.sites_recheck_seconds)
            if (stamp := stamp_of(path)) == self._stamp:
                continue
            self._stamp = stamp
            try:
                self._take(*await self._clock.in_thread(self._read))
            except SmgwkitError as error:
                self._error = f"keeping the sites as they were: {error}"
                log.warning("%s", self._error)
                continue
            self._error = None
            log.info("%d sites are enrolled", len(self.sites))
            for callback in self.on_change:
                callback()


def edit_sites(config: Enrolment, name: str, site: SiteConfig | None, *, replace: bool = False) -> None:
    """Enrol a site in the sites file, or with None take it out."""
    path = config.sites_file
    if path is None:
        raise InputError("the config names no sites_file; add `sites_file: sites.yaml` to it")
    if path.suffix.lower() in (".json", ".toml"):
        raise InputError(f"{path}: only a sites_file in YAML can be changed by this command")
    if not SITE_NAME.fullmatch(name):
        raise InputError(f"{name!r} is no site name: use up to 64 letters, digits, '.', '_' and '-'")
    try:
        with FileLock(path.with_name(f".{path.name}.lock")):
            # The second reading leaves relative paths as they are written.
            sites = dict(load_config(path, SitesFile).sites) if path.exists() else {}
            written = dict(validate_document(read_document(path), SitesFile).sites) if path.exists() else {}
            if site is None and name not in sites:
                raise InputError(f"{path}: there is no site {name}")
            if site and name in sites and not replace:
                raise InputError(f"{path}: the site {name} is enrolled already; --replace changes it")
            for each in (sites, written):
                if site:
                    each[name] = site
                else:
                    del each[name]
            _index(_joined(config, sites))
            write_atomically(path, dump_config(SitesFile(sites=written)))
    except OSError as error:
        raise StorageError(f"{path}: cannot be written: {error.strerror}") from error
