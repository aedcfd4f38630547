"""From what a user types to the device to examine. No address is ever dialled that the user did not give."""

from pathlib import Path

from ...base.address import Address
from ...base.errors import InputError
from ...wire.socks.frames import SERVER_NAME
from .examining.examiner import Target
from .examining.keys import CheckKeys, KeyFolder
from .examining.terms import Role


def cls_target(
    address: Address | None, listen: Address | None, *, sni: bool, pki: Path | None, certificate: Path | None
) -> Target:
    if address and (listen or sni):
        raise InputError("give either the ADDRESS of a CLS that listens (HKS4, HKS5), or --listen and --via (HKS3)")
    role = Role.LISTENING_CLS if address else Role.SNI_CLS if sni else Role.SOCKS_CLS
    if not (place := address or listen or (None if certificate else KeyFolder.find(pki).gateway_address)):
        raise InputError(
            "say where the CLS is: --listen HOST:PORT if it dials the gateway (HKS3), "
            "or its ADDRESS if it listens (HKS4, HKS5)"
        )
    return Target(role, place, _keys(role, pki, certificate))


def aemp_target(address: Address, server_name: str, pki: Path | None) -> Target:
    return Target(Role.AEMP, address, _keys(Role.AEMP, pki, None), _checked_name(server_name))


def gateway_targets(
    socks: Address | None, sni: Address | None, server_name: str, pki: Path | None, certificate: Path | None
) -> list[Target]:
    if not (socks or sni):
        raise InputError("give the ADDRESS of the gateway's SOCKS port, or --sni ADDRESS, or both")
    keys, name = _keys(Role.SOCKS_GATEWAY, pki, certificate), _checked_name(server_name)
    ways = ((Role.SOCKS_GATEWAY, socks), (Role.SNI_GATEWAY, sni))
    return [Target(role, address, keys, name) for role, address in ways if address]


def _keys(role: Role, pki: Path | None, certificate: Path | None) -> CheckKeys:
    if certificate:
        return CheckKeys.showing(certificate)
    return KeyFolder.find(pki).keys_against(role)


def _checked_name(name: str) -> str:
    if not SERVER_NAME.fullmatch(name := name.strip().lower()):
        raise InputError(f"--server-name has 1 to 63 of a-z, 0-9, '.' and '-', not {name!r}")
    return name
