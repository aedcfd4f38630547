"""The gateway's own keys, and replacing them at commissioning."""

import secrets
import shutil
from functools import lru_cache
from pathlib import Path

from cryptography.hazmat.primitives import serialization

from ..base.errors import InputError, RefusedError
from ..base.files import write_atomically
from ..link.administration.management import WAN_USES, Triple
from ..link.clock import Clock
from ..link.storage import Database
from ..link.tunnel.credentials import Credentials, Trust
from ..link.tunnel.ends import han_policy_of
from ..pki.ca.templates import make_csr
from ..pki.describe import curve_of
from ..pki.identity import (
    Identity,
    WatchedIdentity,
    device_id_of,
    generate_key,
    is_quality_seal,
    parse_certificates,
    to_pem,
)
from ..pki.keyfiles import key_file_content, load_key
from ..profiles.dialect import Dialect
from .config import GatewayConfig
from .logbook import Entry, write_entries
from .state import read_setting, write_setting

# Asked twice for each tunnel, and reading a certificate's names is slow.
_is_quality_seal = lru_cache(maxsize=256)(is_quality_seal)


class Keys:
    def __init__(self, config: GatewayConfig, dialect: Dialect, database: Database, trust: Trust, clock: Clock) -> None:
        self._config = config
        self._database = database
        self._trust = trust
        self._clock = clock
        self._requested: Path | None = None
        commissioned = read_setting(database, "keys")
        self._load(config.state / commissioned if commissioned else config.keys)
        device_id = device_id_of(self.wan.identity.certificate)
        if device_id is None:
            raise InputError(f"{config.keys / 'tls.crt'}: this is not a gateway's certificate: it has no device id")
        self.device_id = device_id

        self.han_policy = han_policy_of(dialect)
        han = config.han_keys or config.keys
        self.han = Credentials(han / "han.crt", han / "han.key", config, self.han_policy)
        if (curve := curve_of(self.han.identity.certificate)) not in self.han_policy.curves:
            raise InputError(
                f"{han / 'han.crt'}: its key is {curve}, and the dialect {dialect.name} needs "
                f"{' or '.join(self.han_policy.curves)}; issue one with: smgwkit pki issue --curve"
            )

    @property
    def sig(self) -> Identity:
        return self._sig.current()

    @property
    def enc(self) -> Identity:
        return self._enc.current()

    def certificates(self) -> Triple:
        identities = {"tls": self.wan.identity, "sig": self.sig, "enc": self.enc}
        return Triple(**{use: to_pem(identity.certificates).decode() for use, identity in identities.items()})

    def require_commissioned(self) -> None:
        if _is_quality_seal(self.wan.identity.certificate):
            raise RefusedError("the gateway still has its quality-seal certificates; run: smgwkit gwa commission")

    async def request_certificates(self) -> Triple:
        """Make new keys, which never leave the gateway, and ask for their certificates."""
        return await self._clock.in_thread(self._make_requests)

    async def install_certificates(self, certificates: Triple) -> None:
        """Switch to all three new keys, or to none."""
        if (folder := self._requested) is None:
            raise RefusedError("the gateway has not asked for certificates")
        for use in WAN_USES:
            chain = parse_certificates(getattr(certificates, use).encode(), f"the new {use} certificate")
            self._trust.verify(chain, "gateway", use)
            own_key = chain[0].public_key() == load_key(folder / f"{use}.key").public_key()
            if not own_key or device_id_of(chain[0]) != self.device_id:
                raise RefusedError(f"the new {use} certificate is not for this gateway's new key")
        await self._clock.in_thread(self._switch_to, folder, certificates)
        self._requested = None
        self._load(folder)

    def _make_requests(self) -> Triple:
        if self._requested:
            shutil.rmtree(self._requested, ignore_errors=True)
        folder = self._config.state / f"keys-{secrets.token_hex(4)}"
        requests: dict[str, str] = {}
        for use in WAN_USES:
            key = generate_key()
            write_atomically(folder / f"{use}.key", key_file_content(key), private=True)
            request = make_csr(key, "gateway", self.device_id, use=use)
            requests[use] = request.public_bytes(serialization.Encoding.PEM).decode()
        self._requested = folder
        return Triple(**requests)

    def _switch_to(self, folder: Path, certificates: Triple) -> None:
        for use in WAN_USES:
            write_atomically(folder / f"{use}.crt", getattr(certificates, use))
        record = Entry("calibration", self._clock.now(), "I", "commissioning", "new WAN certificates were installed")
        with self._database.transaction() as transaction:
            write_setting(transaction, "keys", folder.name)
            write_entries(transaction, [record])

    def _load(self, folder: Path) -> None:
        self.wan = Credentials(folder / "tls.crt", folder / "tls.key", self._config)
        self._sig = WatchedIdentity(folder / "sig.crt", folder / "sig.key")
        self._enc = WatchedIdentity(folder / "enc.crt", folder / "enc.key")
