"""A test PKI in the shape of the SM-PKI, certificate lint, key tokens and layered keys."""

from typing import TYPE_CHECKING

from ..base.imports import lazy_exports

if TYPE_CHECKING:
    from .ca.authority import Issued, Pki
    from .encoding import load_certificates
    from .identity import Identity
    from .keys.access import TokenSpec
    from .lint import lint_files
    from .verify import CertificateRejected, TrustStore

__all__ = [
    "CertificateRejected",
    "Identity",
    "Issued",
    "Pki",
    "TokenSpec",
    "TrustStore",
    "lint_files",
    "load_certificates",
]
__getattr__ = lazy_exports(
    __name__,
    {
        ".ca.authority": ["Issued", "Pki"],
        ".encoding": ["load_certificates"],
        ".identity": ["Identity"],
        ".keys.access": ["TokenSpec"],
        ".lint": ["lint_files"],
        ".verify": ["CertificateRejected", "TrustStore"],
    },
)
