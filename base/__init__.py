"""What every folder needs: errors, findings, and reading and writing files."""

from typing import TYPE_CHECKING

from .imports import lazy_exports

if TYPE_CHECKING:
    from .address import Address
    from .config import load_config
    from .errors import InputError, LinkError, ProtocolError, RefusedError, SmgwkitError, StorageError
    from .findings import Finding

__all__ = [
    "Address",
    "Finding",
    "InputError",
    "LinkError",
    "ProtocolError",
    "RefusedError",
    "SmgwkitError",
    "StorageError",
    "load_config",
]
__getattr__ = lazy_exports(
    __name__,
    {
        ".address": ["Address"],
        ".config": ["load_config"],
        ".errors": ["InputError", "LinkError", "ProtocolError", "RefusedError", "SmgwkitError", "StorageError"],
        ".findings": ["Finding"],
    },
)
