"""Which TLS versions, suites and curves are allowed: those of BSI TR-03116-3 (2023), and no others."""

from dataclasses import dataclass
from typing import Literal

TlsVersion = Literal["1.2", "1.3"]

VERSIONS: tuple[TlsVersion, ...] = ("1.2", "1.3")
# The cheapest first.
CURVES = ("secp256r1", "brainpoolP256r1", "secp384r1", "brainpoolP384r1", "brainpoolP512r1")

# OpenSSL's name for each suite, and its code point.
SUITES = {
    "ECDHE-ECDSA-AES128-GCM-SHA256": 0xC02B,
    "ECDHE-ECDSA-AES256-GCM-SHA384": 0xC02C,
    "ECDHE-ECDSA-AES128-SHA256": 0xC023,
    "ECDHE-ECDSA-AES256-SHA384": 0xC024,
    "TLS_AES_128_GCM_SHA256": 0x1301,
    "TLS_AES_256_GCM_SHA384": 0x1302,
    "TLS_AES_128_CCM_SHA256": 0x1304,
}

# The named groups of each curve. Brainpool has a second code point for TLS 1.3 (RFC 8734).
GROUPS = {
    "secp256r1": (23,),
    "secp384r1": (24,),
    "brainpoolP256r1": (26, 31),
    "brainpoolP384r1": (27, 32),
    "brainpoolP512r1": (28, 33),
}

# The TLS 1.3 signature scheme that a Brainpool key needs (RFC 8734).
BRAINPOOL_SCHEMES = {"brainpoolP256r1": 0x081A, "brainpoolP384r1": 0x081B, "brainpoolP512r1": 0x081C}

# In TLS 1.2 this is SHA-512 on any curve. In TLS 1.3 it is P-521, which is not allowed.
TLS_1_2_SHA_512 = "ecdsa_secp521r1_sha512"
SIGNATURE_ALGORITHMS = (
    "ecdsa_secp256r1_sha256",
    "ecdsa_secp384r1_sha384",
    TLS_1_2_SHA_512,
    "ecdsa_brainpoolP256r1tls13_sha256",
    "ecdsa_brainpoolP384r1tls13_sha384",
    "ecdsa_brainpoolP512r1tls13_sha512",
)


@dataclass(frozen=True)
class TlsPolicy:
    """The default is conformant. A dialect narrows it; only a check that plays a broken peer widens it."""

    versions: tuple[str, ...] = VERSIONS
    suites: tuple[str, ...] = tuple(SUITES)
    curves: tuple[str, ...] = CURVES
    require_client_certificate: bool = True
    allow_renegotiation: bool = False
    sends_renegotiation_info: bool = True
    """As a client. Without it, the session is TLS 1.2 with AES-GCM."""
    refuses_renegotiation_info: bool = False
    """As a server."""

    def group_list(self, *, server: bool) -> str:
        """OpenSSL's list of groups. A server prefers the cheapest; a client names the largest first.

        The order of a client is REQ.TA.TLS.Handshake.60. Its one key share (`*`) is still for the cheapest.
        """
        names: list[str] = []
        for curve in self.curves if server else reversed(self.curves):
            share = "*" if not server and curve == self.curves[0] else ""
            if curve in BRAINPOOL_SCHEMES:
                names += [f"{share}{curve}tls13"] if "1.3" in self.versions else []
                names += [curve] if "1.2" in self.versions else []
            else:
                names.append(share + curve)
        return ":".join(names)


CONFORMANT = TlsPolicy()
