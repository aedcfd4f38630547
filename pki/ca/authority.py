"""A test PKI in the shape of the SM-PKI. Every method takes the time, and uses the real one where it is left out."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec

from ...base.errors import InputError, RefusedError
from ..describe import DEVICE_ID, curve_of, is_quality_seal
from ..encoding import to_pem
from ..identity import Identity
from ..keyfiles import generate_key, key_file_content
from ..keys.access import TokenSpec
from ..roles import DEFAULT_GATEWAY_ID, TRIPLE, Curve, Defect, RevocationReason, Role, Use
from ..times import utc
from ..tokenkeys import read_reference
from ..verify import TrustStore
from . import variants
from .issuers import CRL_FILE, TRUST_FILE, Issuers
from .lookup import Target, find_entries, free_stem
from .orders import Order, holder_of, read_request, spoil, validity_for
from .register import Entry, Register
from .templates import Holder, han_certificate, make_csr, wan_certificate

__all__ = ["DEFAULT_GATEWAY_ID", "Entry", "Issued", "Pki", "make_csr"]

DEFAULT_CRL_LIFETIME = timedelta(days=730)  # As long as a certificate, so that an unattended lab keeps working.
MANUFACTURER_NAME = "smgwkit"
GWA_NAME = "gwa"


@dataclass(frozen=True)
class Issued(Identity):
    """An identity fresh from the PKI, and the files that were written for it."""

    files: tuple[Path, Path] | None = None

    @property
    def certificate_path(self) -> Path:
        return self._saved()[0]

    @property
    def key_path(self) -> Path:
        return self._saved()[1]

    def _saved(self) -> tuple[Path, Path]:
        if self.files is None:
            raise InputError("this certificate was issued in memory; write it with save()")
        return self.files


class Pki:
    """Make one with `init` or `in_memory`, or take one up again with `open`. Threads and processes may share it."""

    def __init__(self, folder: Path | None) -> None:
        self._register = Register(folder)
        self._issuers = Issuers(self._register)

    @classmethod
    def init(
        cls,
        folder: Path | str,
        *,
        now: datetime | None = None,
        gateway_id: str = DEFAULT_GATEWAY_ID,
        crl_lifetime: timedelta = DEFAULT_CRL_LIFETIME,
        parties: bool = True,
        token: TokenSpec | None = None,
    ) -> Self:
        """Make a root and a sub-CA and, with `parties`, all that a gateway, a GWA, an aEMP and a CLS need.

        With a `token`, the CAs' keys and the SIG keys are made in it, now and later.
        """
        if not DEVICE_ID.fullmatch(gateway_id.upper()):
            raise InputError(
                f"{gateway_id!r} is no gateway id: that is E, three capitals, two hex digits up to FE "
                f"and eight digits, as in {DEFAULT_GATEWAY_ID}"
            )
        pki, now = cls(Path(folder)), utc(now)
        with pki._register.transaction(create=True):
            if token is not None:
                pki._issuers.use_token(token)
            pki._found(now, crl_lifetime)
            if parties:
                pki._issue_parties(gateway_id, now)
        return pki

    @classmethod
    def in_memory(cls, *, now: datetime | None = None, crl_lifetime: timedelta = DEFAULT_CRL_LIFETIME) -> Self:
        """Make a root and a sub-CA that never touch the disk."""
        pki = cls(None)
        with pki._register.transaction(create=True):
            pki._found(utc(now), crl_lifetime)
        return pki

    @classmethod
    def open(cls, folder: Path | str) -> Self:
        """Take up a PKI, completing a change that a kill has cut short."""
        pki = cls(Path(folder))
        with pki.batch():
            return pki

    @property
    def folder(self) -> Path:
        if self._register.folder is None:
            raise InputError("a PKI in memory has no files")
        return self._register.folder

    @property
    def trust_path(self) -> Path:
        return self.folder / TRUST_FILE

    @property
    def crl_path(self) -> Path:
        return self.folder / CRL_FILE

    def trusted_certificates(self) -> list[x509.Certificate]:
        """Every root and sub-CA, as in `trust.crt`."""
        with self.batch():
            return [entry.certificate for entry in self._issuers.all()]

    def trust_store(self) -> TrustStore:
        """A store that follows this PKI's files; for a PKI in memory, a snapshot."""
        if self._register.folder is not None:
            return TrustStore(self.trust_path, self.crl_path)
        with self.batch():
            return TrustStore.of(self.trusted_certificates(), self._issuers.crls())

    def identity(self, party: str, use: str = Use.TLS) -> Issued:
        """Load what lies in a subfolder, such as `identity("gateway", "han")`."""
        files = self._files(f"{party}/{Use.parse(use)}")
        loaded = Identity.load(*files)
        return Issued(loaded.certificate, loaded.chain, loaded.key, files)

    def batch(self) -> AbstractContextManager[None]:
        """Make several calls one change: all or nothing, and faster. Files appear when the block ends."""
        return self._register.transaction()

    def issue(
        self,
        role: str,
        name: str,
        *,
        use: str | None = None,
        not_before: datetime | None = None,
        not_after: datetime | None = None,
        curve: str | ec.EllipticCurve | None = None,
        hosts: Sequence[str] = (),
        unit: str | None = None,
        quality_seal: bool = False,
        broken: str | None = None,
        into: str | None = None,
        save: bool = True,
        token: TokenSpec | None = None,
        now: datetime | None = None,
    ) -> Issued:
        """Make a key and its certificate: for TLS unless `use` says otherwise, self-signed for the HAN.

        `hosts` are DNS names or IP addresses, and `broken` names a `Defect`. The files go to the subfolder
        `into`, or else to a new place under `issued/`.
        """
        holder, now = Holder.of(role, name, use, unit, hosts), utc(now)
        defect = None if broken is None else Defect.parse(broken)
        validity = validity_for(holder, not_before, not_after, now)
        with self.batch():
            stem = free_stem(self._register, holder, into, defect) if save and self._register.folder else None
            if token is None and stem is not None and holder.use is Use.SIG:
                token = self._issuers.token()
            order = Order(holder, validity, curve, quality_seal, token)
            if defect is None:
                return self._issue(order, stem)
            stranger = self.in_memory(now=now) if defect is Defect.UNKNOWN_ISSUER else None
            issued = self._issue(spoil(order, defect, now), stem, stranger=stranger)
            if defect is Defect.REVOKED:
                self.revoke(issued, RevocationReason.KEY_COMPROMISE, now=now)
            return issued

    def issue_variants(self, *, now: datetime | None = None) -> dict[str, Issued]:
        """The other HAN certificates that a gateway may show: one on each allowed curve, and one from the SM-PKI.

        Those that exist are kept. `gateway/variants/all.crt` then holds them all, after the usual one.
        """
        made: dict[str, Issued] = {}
        with self.batch():
            for variant in variants.VARIANTS:
                stem, holder = variants.stem_of(variant), variants.holder_for(variant)
                if self._register.exists(f"{stem}.crt"):
                    made[variant] = self.identity(f"{variants.FOLDER}/{variant}", Use.HAN)
                    continue
                curve = None if variant == variants.SM_PKI else variant
                made[variant] = self._issue(Order(holder, validity_for(holder, None, None, utc(now)), curve), stem)
            bundle = (self._register.read("gateway/han.crt") or b"") + to_pem(
                each.certificate for each in made.values()
            )
            self._register.write(variants.BUNDLE, bundle, replace=True)
        return made

    def sign(
        self,
        csr: x509.CertificateSigningRequest | bytes | Path | str,
        role: str,
        name: str | None = None,
        *,
        use: str | None = None,
        not_before: datetime | None = None,
        not_after: datetime | None = None,
        hosts: Sequence[str] | None = None,
        unit: str | None = None,
        now: datetime | None = None,
    ) -> tuple[x509.Certificate, ...]:
        """Certify the key of a PKCS#10 request, and return the certificate and its sub-CA.

        The request supplies the name, unit and hosts that are not given here. It never chooses its role or usages.
        """
        request = read_request(csr)
        if hosts is None:
            hosts = () if Role.parse(role) is Role.GATEWAY else request.hosts
        holder = Holder.of(role, request.name if name is None else name, use, unit or request.unit, hosts)
        if holder.use is Use.HAN:
            raise InputError("HAN certificates are self-signed, so there is no request to sign; issue one instead")
        order = Order(holder, validity_for(holder, not_before, not_after, utc(now)))
        with self.batch():
            return self._certify(order, request.public_key, None)

    def entries(self) -> list[Entry]:
        """Every certificate that this PKI has made, oldest first."""
        with self.batch():
            return self._register.all()

    def find(self, target: Target, use: str | None = None) -> list[Entry]:
        """The certificates that `target` names. There is at least one."""
        with self.batch():
            return find_entries(self._register, target, use)

    def latest(self, target: Target, use: str | None = None) -> list[Entry]:
        """Of the certificates that `target` names, the newest for each use."""
        return list({entry.use: entry for entry in sorted(self.find(target, use), key=lambda e: e.sequence)}.values())

    def renew(
        self,
        target: Target,
        *,
        not_before: datetime | None = None,
        not_after: datetime | None = None,
        keep_key: bool = False,
        now: datetime | None = None,
    ) -> Issued:
        """Replace one certificate's files by a successor. The old one moves to `archive/` and stays valid."""
        with self.batch():
            old = self._only(target)
            holder = holder_of(old)
            held = target if isinstance(target, Identity) else None
            if old.stem is None and held is None:
                raise InputError(f"this PKI does not hold the key of {old.name}; sign its request again instead")
            if keep_key and old.revoked_at is not None:
                raise RefusedError(f"{old.name} is revoked, so its key is not certified again")
            key = (held or Identity.load(*self._files(str(old.stem)))).key if keep_key else None
            validity = validity_for(holder, not_before, not_after, utc(now))
            order = Order(holder, validity, curve_of(old.certificate), is_quality_seal(old.certificate))
            return self._succeed(old, order, key)

    def commission(self, gateway_id: str, *, gwa: str = GWA_NAME, now: datetime | None = None) -> list[Issued]:
        """Replace a gateway's quality-seal certificates by operating ones with new keys, and revoke the former."""
        with self.batch():
            seals = [
                each for each in self.find(gateway_id) if is_quality_seal(each.certificate) and not each.revoked_at
            ]
            if not seals:
                raise RefusedError(f"{gateway_id} has no quality-seal certificate that is still in force")
            issued: list[Issued] = []
            for seal in seals:
                holder = Holder.of(Role.GATEWAY, seal.name, seal.use, gwa)
                # The gateway of `init` keeps its seal in a subfolder, and its operating certificates above it.
                above = self._register.with_stem(str(seal.stem).replace("/seal/", "/"))
                place = above[0] if above and above[0].name == seal.name else seal
                issued.append(self._succeed(place, Order(holder, validity_for(holder, None, None, utc(now))), None))
                self._register.revoke(seal, utc(now), RevocationReason.SUPERSEDED)
            self.refresh_crl(now=now)
            return issued

    def revoke(
        self,
        target: Target,
        reason: str = RevocationReason.UNSPECIFIED,
        *,
        use: str | None = None,
        now: datetime | None = None,
    ) -> list[Entry]:
        """Revoke for good and publish new CRLs. A name stands for all SM-PKI certificates of that holder."""
        with self.batch():
            found = self.find(target, use)
            revocable = [entry for entry in found if entry.issuer_serial is not None]
            if not revocable:
                raise InputError(
                    f"{found[0].name} was not signed by a CA of this PKI, so none of its CRLs covers it; "
                    "take it out of the profiles or trust files that name it"
                )
            for entry in revocable:
                self._register.revoke(entry, utc(now), RevocationReason.parse(reason))
            self.refresh_crl(now=now)
            return [self._only(entry) for entry in revocable]

    def refresh_crl(
        self, *, lifetime: timedelta | None = None, now: datetime | None = None
    ) -> list[x509.CertificateRevocationList]:
        """Publish new CRLs. A lifetime that is given holds from now on."""
        with self.batch():
            return self._issuers.publish_crls(utc(now), lifetime)

    def rollover(
        self,
        *,
        root_curve: str = Curve.BRAINPOOL_P512,
        sub_ca_curve: str = Curve.BRAINPOOL_P384,
        now: datetime | None = None,
    ) -> Entry:
        """Let a new root and sub-CA take over, and return the link certificate. What was issued stays valid."""
        with self.batch():
            link = self._issuers.add_generation(utc(now), root_curve, sub_ca_curve)
            assert link is not None
            self.refresh_crl(now=now)
            return link

    def _found(self, now: datetime, crl_lifetime: timedelta) -> None:
        self._issuers.add_generation(now, Curve.BRAINPOOL_P384, Curve.BRAINPOOL_P256)
        self._issuers.publish_crls(now, crl_lifetime)

    def _issue_parties(self, gateway_id: str, now: datetime) -> None:
        for use in TRIPLE:
            self.issue(
                Role.GATEWAY,
                gateway_id,
                use=use,
                unit=MANUFACTURER_NAME,
                quality_seal=True,
                into="gateway/seal",
                now=now,
            )
            self.issue(Role.GATEWAY, gateway_id, use=use, unit=GWA_NAME, into="gateway", now=now)
            for role, name in ((Role.GWA, GWA_NAME), (Role.EMT, "aemp")):
                self.issue(role, name, use=use, hosts=[f"{name}.lab"] if use is Use.TLS else [], into=name, now=now)
        self.issue(Role.GATEWAY, gateway_id, use=Use.HAN, into="gateway", now=now)
        self.issue(Role.CLS, "ems", into="cls", now=now)

    def _issue(
        self,
        order: Order,
        stem: str | None,
        key: ec.EllipticCurvePrivateKey | None = None,
        stranger: "Pki | None" = None,
    ) -> Issued:
        holder = order.holder
        key = key or generate_key(order.key_curve, order.token, f"{holder.role}-{holder.use}")
        sequence = 0 if order.quality_seal else self._register.next_sequence(holder.common_name, holder.use)
        if holder.use is Use.HAN:
            certificate, chain = han_certificate(holder, sequence, key, order.validity), ()
            self._register.add(Entry(certificate, holder.role, holder.use, sequence, None, stem))
        elif stranger is None:
            certificate, *chain = self._certify(order, key.public_key(), stem)
        else:
            with stranger.batch():
                certificate, *chain = stranger._certify(order, key.public_key(), None)
            self._register.add(Entry(certificate, holder.role, holder.use, sequence, None, stem))
        issued = Issued(certificate, tuple(chain), key, None if stem is None else self._files(stem))
        if stem is not None:
            self._register.write(f"{stem}.key", key_file_content(key), private=True, replace=True)
            self._register.write(f"{stem}.crt", to_pem(issued.certificates), replace=True)
        return issued

    def _certify(self, order: Order, key: ec.EllipticCurvePublicKey, stem: str | None) -> tuple[x509.Certificate, ...]:
        holder, sub_ca = order.holder, self._issuers.current(Role.SUB_CA)
        if sub_ca.revoked_at is not None:
            raise RefusedError("the sub-CA is revoked; make a new one with: pki rollover")
        sequence = 0 if order.quality_seal else self._register.next_sequence(holder.common_name, holder.use)
        certificate = wan_certificate(holder, sequence, key, order.validity, self._issuers.signer(sub_ca))
        self._register.add(Entry(certificate, holder.role, holder.use, sequence, sub_ca.serial, stem))
        return certificate, sub_ca.certificate

    def _succeed(self, old: Entry, order: Order, key: ec.EllipticCurvePrivateKey | None) -> Issued:
        """Issue into the place of `old`, with a key that is kept where the old one was."""
        if old.stem is None:
            return self._issue(order, None, key)
        files = {suffix: self._register.read(old.stem + suffix) for suffix in (".key", ".crt")}
        if reference := read_reference(files[".key"] or b"", self._files(old.stem)[1]):
            order = replace(order, token=reference[0])
        if old.stem == (archived := f"archive/{old.serial}"):
            return self._issue(order, free_stem(self._register, order.holder, None), key)
        for suffix, content in files.items():
            if content is not None:
                self._register.write(archived + suffix, content, private=suffix == ".key")
        self._register.move(old, archived)
        return self._issue(order, old.stem, key)

    def _files(self, stem: str) -> tuple[Path, Path]:
        return self.folder / f"{stem}.crt", self.folder / f"{stem}.key"

    def _only(self, target: Target) -> Entry:
        found = self.latest(target)
        if len(found) > 1:
            raise InputError(f"{target} has certificates for {len(found)} uses; give a file or a serial number")
        return found[0]
