"""The CAs of one PKI: their keys, their generations and their CRLs."""

from datetime import datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec

from ...base.errors import InputError
from ..encoding import parse_crls, to_pem
from ..identity import Identity
from ..keyfiles import generate_key, key_file_content, load_key
from ..keys.access import TokenSpec
from ..roles import CA_ROLES, Curve, Role
from ..tokenkeys import read_reference, write_reference
from .register import DATABASE, Entry, Register
from .templates import Validity, ca_certificate, revocation_list

# Every date that the PKI picks by itself is set back by this, so that a peer with a slow clock accepts it.
BACKDATING = timedelta(hours=1)
MAX_CRL_LIFETIME = timedelta(days=36500)
TRUST_FILE = "trust.crt"
CRL_FILE = "crl.pem"


class Issuers:
    """Use inside a transaction of the register."""

    def __init__(self, register: Register) -> None:
        self._register = register
        self._keys: dict[str, ec.EllipticCurvePrivateKey] = {}

    def all(self) -> list[Entry]:
        """Every root, then every sub-CA, oldest first. Link certificates are not among them."""
        entries = [entry for role in CA_ROLES for entry in self._register.with_role(role)]
        return [entry for entry in entries if not entry.is_link]

    def current(self, role: Role) -> Entry:
        return [entry for entry in self.all() if entry.role is role][-1]

    def token(self) -> TokenSpec | None:
        """Where this PKI makes its CA and SIG keys, unless that is in files."""
        reference = read_reference(self._register.setting("token").encode(), Path(DATABASE))
        return reference[0] if reference else None

    def use_token(self, token: TokenSpec) -> None:
        self._register.set("token", write_reference(token).decode())

    def signer(self, entry: Entry) -> Identity:
        if entry.serial not in self._keys:
            assert self._register.folder is not None
            path = self._register.folder / f"{entry.stem}.key"
            key = load_key(path)
            if key.public_key() != entry.certificate.public_key():
                raise InputError(f"{path}: this is not the key of {entry.name}; restore the file from a backup")
            self._keys[entry.serial] = key
        return Identity(entry.certificate, (), self._keys[entry.serial])

    def add_generation(self, now: datetime, root_curve: str, sub_ca_curve: str) -> Entry | None:
        """Make a root and a sub-CA that take over. Return the link certificate, if there was a root before."""
        root_curve, sub_ca_curve = Curve.parse(root_curve), Curve.parse(sub_ca_curve)
        old_root = self.current(Role.ROOT) if self.all() else None
        generation = old_root.sequence + 1 if old_root else 1
        start = now - BACKDATING
        root = self._add(Role.ROOT, generation, root_curve, start, None)
        self._add(Role.SUB_CA, generation, sub_ca_curve, start, root)
        trusted = to_pem(entry.certificate for entry in self.all())
        self._register.write(TRUST_FILE, trusted, replace=generation > 1)
        if old_root is None:
            return None
        certificate = ca_certificate(Role.ROOT, generation, self.signer(root).key, start, self.signer(old_root))
        link = Entry(certificate, Role.ROOT, None, generation, old_root.serial, f"ca/link-{generation}")
        self._register.add(link)
        self._register.write(f"{link.stem}.crt", to_pem([certificate]))
        return link

    def crls(self) -> list[x509.CertificateRevocationList]:
        return parse_crls(self._register.setting("crls").encode(), "the register")

    def publish_crls(self, now: datetime, lifetime: timedelta | None = None) -> list[x509.CertificateRevocationList]:
        """Sign a new CRL for every CA. A lifetime that is given holds for later CRLs too."""
        if lifetime is None:
            lifetime = timedelta(seconds=int(self._register.setting("crl_lifetime_s")))
        if not timedelta(seconds=1) <= lifetime <= MAX_CRL_LIFETIME:
            raise InputError(f"a CRL's lifetime must lie between one second and {MAX_CRL_LIFETIME.days} days")
        number = int(self._register.setting("crl_number") or 0) + 1
        validity = Validity(now - BACKDATING, now + lifetime)
        crls: list[x509.CertificateRevocationList] = []
        for entry in reversed(self.all()):  # The current sub-CA's first, for tools that read only one.
            revoked = [(serial, at - BACKDATING, why) for serial, at, why in self._register.revoked_by(entry)]
            crls.append(revocation_list(self.signer(entry), number, validity, revoked))
        self._register.set("crl_lifetime_s", int(lifetime.total_seconds()))
        self._register.set("crl_number", number)
        self._register.set("crls", to_pem(crls).decode())
        self._register.write(CRL_FILE, to_pem(crls), replace=number > 1)
        return crls

    def _add(self, role: Role, generation: int, curve: str, start: datetime, issuer: Entry | None) -> Entry:
        key = generate_key(curve, self.token(), f"{role}-{generation}")
        certificate = ca_certificate(role, generation, key, start, self.signer(issuer) if issuer else None)
        entry = Entry(certificate, role, None, generation, issuer.serial if issuer else None, f"ca/{role}-{generation}")
        self._keys[entry.serial] = key
        self._register.add(entry)
        self._register.write(f"{entry.stem}.key", key_file_content(key), private=True)
        self._register.write(f"{entry.stem}.crt", to_pem([certificate]))
        self._register.write(f"{role}.crt", to_pem([certificate]), replace=generation > 1)
        return entry
