"""Who holds a certificate, what it is for, and which curves it may use."""

import re
from typing import Self

from ..base.choice import Choice
from ..base.errors import InputError


class Term(Choice):
    """A word of the PKI's commands, which may have an alias."""

    @classmethod
    def parse(cls, text: str) -> Self:
        wanted = text.strip().lower().replace("_", "-").replace(" ", "-")
        try:
            return cls(_ALIASES.get(wanted, wanted))
        except ValueError:
            noun = re.sub(r"\B(?=[A-Z])", " ", cls.__name__).lower()
            raise InputError(f"{text!r} is no {noun}; choose from {', '.join(cls)}") from None


_ALIASES = {
    "aemp": "emt",
    "smgw": "gateway",
    "gwh": "manufacturer",
    "ems": "cls",
    "sm-pki": "wan",
    "p12": "pkcs12",
    "pfx": "pkcs12",
    "p-256": "secp256r1",
    "p256": "secp256r1",
    "prime256v1": "secp256r1",
    "p-384": "secp384r1",
    "p384": "secp384r1",
}


class Role(Term):
    ROOT = "root"
    SUB_CA = "sub-ca"
    GATEWAY = "gateway"
    GWA = "gwa"
    EMT = "emt"
    MANUFACTURER = "manufacturer"
    CLS = "cls"
    CONSUMER = "consumer"
    TECHNICIAN = "technician"


class Use(Term):
    """TLS, SIG and ENC are the SM-PKI's triple. HAN is TLS in the house, outside the SM-PKI."""

    TLS = "tls"
    SIG = "sig"
    ENC = "enc"
    HAN = "han"


class Curve(Term):
    """The five curves of TR-03116-3."""

    BRAINPOOL_P256 = "brainpoolP256r1"
    BRAINPOOL_P384 = "brainpoolP384r1"
    BRAINPOOL_P512 = "brainpoolP512r1"
    P256 = "secp256r1"
    P384 = "secp384r1"


class RevocationReason(Term):
    UNSPECIFIED = "unspecified"
    KEY_COMPROMISE = "key-compromise"
    CA_COMPROMISE = "ca-compromise"
    AFFILIATION_CHANGED = "affiliation-changed"
    SUPERSEDED = "superseded"
    CESSATION_OF_OPERATION = "cessation-of-operation"


class Defect(Term):
    """What is wrong with a deliberately broken certificate."""

    EXPIRED = "expired"
    NOT_YET_VALID = "not-yet-valid"
    REVOKED = "revoked"
    WRONG_CURVE = "wrong-curve"
    WRONG_KEY_USAGE = "wrong-key-usage"
    WRONG_ROLE = "wrong-role"
    UNKNOWN_ISSUER = "unknown-issuer"


class Network(Term):
    """Whose rules the lint applies: the SM-PKI's, or those for the house."""

    WAN = "wan"
    HAN = "han"


class Container(Term):
    PEM = "pem"
    DER = "der"
    PKCS12 = "pkcs12"
    JKS = "jks"


DEFAULT_GATEWAY_ID = "EKIT0000000001"
TRIPLE = (Use.TLS, Use.SIG, Use.ENC)
BRAINPOOL_CURVES = (Curve.BRAINPOOL_P256, Curve.BRAINPOOL_P384, Curve.BRAINPOOL_P512)
CA_ROLES = (Role.ROOT, Role.SUB_CA)

# The last part of the common name.
WAN_SUFFIXES = {Role.GATEWAY: "SMGW", Role.GWA: "GWA", Role.EMT: "EMT", Role.MANUFACTURER: "GWH"}
HAN_SUFFIXES = {Role.GATEWAY: "smgw", Role.CLS: "cls", Role.CONSUMER: "con", Role.TECHNICIAN: "srv"}


def uses_of(role: Role) -> tuple[Use, ...]:
    """The certificates that a role can hold, the usual one first."""
    return (TRIPLE if role in WAN_SUFFIXES else ()) + ((Use.HAN,) if role in HAN_SUFFIXES else ())
