"""Checks that a device which trusts several CAs names them in the handshake."""

from cryptography import x509

from ....base.errors import ProtocolError
from ....pki.describe import is_ca, is_self_issued, label_of
from ....wire.tls.client_hello import Cursor
from ....wire.tls.registry import Extension
from ....wire.tls.server_hello import Message, whole_messages
from ..connection.resumption import hello_extensions
from ..examining.encounter import Encounter
from ..examining.examiner import Examiner
from ..examining.terms import Failed, NotTested, Role
from ..model import Catalogue
from ..scripted.trials import in_each_version, offers, version_of

CHECKS = Catalogue()
_X509_NAME, _HASH_BYTES = 2, 20  # RFC 6066, 6


def _anchors(examiner: Examiner) -> dict[x509.Name, set[x509.Name]]:
    """Each CA at the top of what the device trusts, and the names that may stand for it: its own, or a sub-CA's."""
    authorities = [each for each in examiner.target.keys.trusted if is_ca(each)]
    names = {each.subject for each in authorities}
    tops = [each.subject for each in authorities if is_self_issued(each) or each.issuer not in names]
    if len(set(tops)) < 2:
        raise NotTested("this applies only if it trusts several root CAs; if it does, name them with --trusts FILE")
    return {top: {top, *(each.subject for each in authorities if each.issuer == top)} for top in tops}


def _names_in(fields: Cursor, *, typed: bool) -> list[x509.Name]:
    listed, names = Cursor(fields.vector(2) if fields else b""), list[x509.Name]()
    while listed:
        kind = listed.number(1) if typed else _X509_NAME
        if kind == _X509_NAME:
            names.append(x509.Name.from_bytes(listed.vector(2)))
        elif kind:
            listed.take(_HASH_BYTES)
    return names


def _requested(met: Encounter) -> list[x509.Name]:
    if met.tls.parameters.version == "TLSv1.3":
        return met.tls.connection.get_client_ca_list(as_cryptography=True)
    for kind, body in whole_messages(met.clear_handshake):
        if kind == Message.CERTIFICATE_REQUEST:
            fields = Cursor(body)
            fields.vector(1)  # The kinds of key.
            fields.vector(2)  # The signature algorithms.
            return _names_in(fields, typed=False)
    return []


async def _listed(examiner: Examiner, version: str) -> list[x509.Name]:
    if examiner.role in Role.SERVER:
        for _, control in await in_each_version(examiner):
            if version_of(control) == version:
                return _requested(control.met)
    elif offers((met := examiner.first.met).tls, version.removeprefix("TLS ")):
        typed = version == "TLS 1.2"
        code = Extension.TRUSTED_CA_KEYS if typed else Extension.CERTIFICATE_AUTHORITIES
        return _names_in(Cursor(hello_extensions(met).get(code, b"")), typed=typed)
    raise NotTested(f"it does not speak {version}")


async def _require_list(examiner: Examiner, version: str) -> str:
    anchors = _anchors(examiner)
    try:
        listed = await _listed(examiner, version)
    except (ProtocolError, ValueError):
        raise Failed("its list of CAs is malformed") from None
    examiner.note(f"we read its list of CAs for {version}", ", ".join(map(label_of, listed)) or "it has none")
    if not listed:
        raise Failed(f"it lists no CA in {version}")
    if missing := [top.rfc4514_string() for top, names in anchors.items() if names.isdisjoint(listed)]:
        raise Failed(f"its list in {version} lacks {'; '.join(missing)}")
    return f"it lists all {len(anchors)}"


async def authority_list(examiner: Examiner) -> str:
    """It lists its CAs in the TLS 1.3 handshake if it trusts several"""
    return await _require_list(examiner, "TLS 1.3")


async def authority_list_1_2(examiner: Examiner) -> str:
    """It lists its CAs in the TLS 1.2 handshake if it trusts several"""
    return await _require_list(examiner, "TLS 1.2")


for _roles, _new, _old, _fix in (
    (Role.CLIENT, 150, 140, "Name the CAs in the ClientHello: certificate_authorities, and for 1.2 trusted_ca_keys."),
    (Role.SERVER, 155, 145, "Name the CAs in the CertificateRequest (SSL_CTX_set_client_CA_list)."),
):
    CHECKS.add("authority-list", f"REQ.TA.TLS.Handshake.{_new}", _roles, fix=_fix)(authority_list)
    CHECKS.add("authority-list-1.2", f"REQ.TA.TLS.Handshake.{_old}", _roles, fix=_fix, level="should")(
        authority_list_1_2
    )
