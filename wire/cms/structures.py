# pyright: basic, reportIndexIssue=false, reportAttributeAccessIssue=false, reportOptionalMemberAccess=false
# pyright: reportGeneralTypeIssues=false, reportOptionalSubscript=false, reportArgumentType=false
"""The ASN.1 of the CMS profile, as plain values. The only module here that touches the untyped asn1crypto.

The schemas are narrower than `asn1crypto.cms`: a choice that the profile forbids does not parse at all.
"""

from collections.abc import Generator
from contextlib import contextmanager
from dataclasses import dataclass

from asn1crypto import core

from ...base.errors import ProtocolError

DATA = "1.2.840.113549.1.7.1"
SIGNED_DATA = "1.2.840.113549.1.7.2"
AUTH_ENVELOPED_DATA = "1.2.840.113549.1.9.16.1.23"
COMPRESSED_DATA = "1.2.840.113549.1.9.16.1.9"
_ZLIB = "1.2.840.113549.1.9.16.3.8"
_CONTENT_TYPE = "1.2.840.113549.1.9.3"
_MESSAGE_DIGEST = "1.2.840.113549.1.9.4"
_EC_PUBLIC_KEY = "1.2.840.10045.2.1"

_MAX_OID_BYTES = 64  # Decoding an OID takes quadratic time.
_OPTIONAL = {"optional": True}
_Oid, _Octets, _Integer = core.ObjectIdentifier, core.OctetString, core.Integer


def _sequence(name: str, *fields: tuple) -> type[core.Sequence]:
    return type(name, (core.Sequence,), {"_fields": list(fields)})


def _many(container: type, child: type) -> type:
    return type(f"{child.__name__}s", (container,), {"_child_spec": child})


_Algorithm = _sequence("AlgorithmIdentifier", ("algorithm", _Oid), ("parameters", core.Any, _OPTIONAL))
_Attributes = _many(core.SetOf, _sequence("Attribute", ("type", _Oid), ("values", _many(core.SetOf, core.Any))))
_Encapsulated = _sequence("EncapsulatedContentInfo", ("type", _Oid), ("content", _Octets, {"explicit": 0}))
_SignerInfo = _sequence(
    "SignerInfo",
    ("version", _Integer),
    ("key_id", _Octets, {"implicit": 0}),
    ("digest", _Algorithm),
    ("attributes", _Attributes, {"implicit": 0}),
    ("algorithm", _Algorithm),
    ("signature", _Octets),
)
_SignedData = _sequence(
    "SignedData",
    ("version", _Integer),
    ("digests", _many(core.SetOf, _Algorithm)),
    ("encapsulated", _Encapsulated),
    ("certificates", _many(core.SetOf, core.Any), {"implicit": 0, "optional": True}),
    ("signers", _many(core.SetOf, _SignerInfo)),
)
_ContentInfo = _sequence("ContentInfo", ("type", _Oid), ("content", _SignedData, {"explicit": 0}))
_PublicKey = _sequence("OriginatorPublicKey", ("algorithm", _Algorithm), ("point", core.OctetBitString))
_Originator = type("Originator", (core.Choice,), {"_alternatives": [("key", _PublicKey, {"implicit": 1})]})
_RecipientId = _sequence("RecipientKeyIdentifier", ("key_id", _Octets), ("other", core.Sequence, _OPTIONAL))
_RecipientKey = _sequence("RecipientEncryptedKey", ("id", _RecipientId, {"implicit": 0}), ("wrapped", _Octets))
_KeyAgreement = _sequence(
    "KeyAgreeRecipientInfo",
    ("version", _Integer),
    ("originator", _Originator, {"explicit": 0}),
    ("agreement", _sequence("KeyEncryptionAlgorithm", ("algorithm", _Oid), ("wrap", _Algorithm))),
    ("keys", _many(core.SequenceOf, _RecipientKey)),
)
_RecipientInfo = type("RecipientInfo", (core.Choice,), {"_alternatives": [("kari", _KeyAgreement, {"implicit": 1})]})
# GCMParameters and CBC-CMAC-Param have one shape; only the default length of the MAC differs.
_CipherParameters = _sequence("CipherParameters", ("iv", _Octets), ("mac_bytes", _Integer, _OPTIONAL))
_Cipher = _sequence("ContentEncryptionAlgorithm", ("algorithm", _Oid), ("parameters", _CipherParameters, _OPTIONAL))
_Encrypted = _sequence("EncryptedContentInfo", ("type", _Oid), ("cipher", _Cipher), ("data", _Octets, {"implicit": 0}))
_AuthEnvelopedData = _sequence(
    "AuthEnvelopedData",
    ("version", _Integer),
    ("recipients", _many(core.SetOf, _RecipientInfo)),
    ("encrypted", _Encrypted),
    ("attributes", _Attributes, {"implicit": 1, "optional": True}),
    ("mac", _Octets),
)
_CompressedData = _sequence("CompressedData", ("version", _Integer), ("method", _Algorithm), ("inner", _Encapsulated))
_SharedInfo = _sequence("SharedInfo", ("wrap", _Algorithm), ("key_bits", _Octets, {"explicit": 2}))


@dataclass(frozen=True)
class Signed:
    content_type: str
    content: bytes
    signer_key_id: bytes
    digest_algorithm: str
    attributes: bytes  # DER with the tag of a SET, which is what is signed.
    signature_algorithm: str
    signature: bytes


@dataclass(frozen=True)
class Recipient:
    key_id: bytes
    ephemeral_point: bytes
    agreement_algorithm: str
    wrap_algorithm: str
    wrapped_key: bytes


@dataclass(frozen=True)
class Enveloped:
    recipients: list[Recipient]
    content_type: str
    cipher_algorithm: str
    iv: bytes | None
    mac_bytes: int | None
    ciphertext: bytes
    attributes: bytes  # DER with the tag of a SET, or empty.
    mac: bytes


def encode_attributes(content_type: str, digest: bytes | None = None) -> bytes:
    attributes = [{"type": _CONTENT_TYPE, "values": [_Oid(content_type)]}]
    if digest is not None:
        attributes.append({"type": _MESSAGE_DIGEST, "values": [_Octets(digest)]})
    return _Attributes(attributes).dump()


def decode_attributes(data: bytes) -> tuple[str | None, bytes | None]:
    """The content type and the message digest. Other attributes, such as a signing time, are passed over."""
    with _parsing("attributes"):
        found = {}
        for attribute in _Attributes.load(data, strict=True):
            name = _dotted(attribute["type"])
            if name in (_CONTENT_TYPE, _MESSAGE_DIGEST):
                _require(name not in found and len(attribute["values"]) == 1, "an attribute has several values")
                found[name] = attribute["values"][0].dump()
        return (
            _dotted(_Oid.load(found[_CONTENT_TYPE])) if _CONTENT_TYPE in found else None,
            bytes(_Octets.load(found[_MESSAGE_DIGEST])) if _MESSAGE_DIGEST in found else None,
        )


def encode_signed(signed: Signed, certificate: bytes) -> bytes:
    signer = {
        "version": 3,
        "key_id": signed.signer_key_id,
        "digest": {"algorithm": signed.digest_algorithm},
        "attributes": _Attributes.load(signed.attributes),
        "algorithm": {"algorithm": signed.signature_algorithm},
        "signature": signed.signature,
    }
    content = {
        "version": 3,
        "digests": [{"algorithm": signed.digest_algorithm}],
        "encapsulated": {"type": signed.content_type, "content": signed.content},
        "certificates": [core.Any.load(certificate)],
        "signers": [signer],
    }
    return _ContentInfo({"type": SIGNED_DATA, "content": content}).dump()


def decode_signed(data: bytes) -> Signed:
    with _parsing("SignedData"):
        outer = _ContentInfo.load(data, strict=True)
        _require(_dotted(outer["type"]) == SIGNED_DATA, "the outer content type is not id-signedData")
        content = outer["content"]
        _require(len(content["signers"]) == 1, "there must be exactly one signer")
        signer = content["signers"][0]
        _require(content["version"].native == signer["version"].native == 3, "the version is not 3")
        return Signed(
            _dotted(content["encapsulated"]["type"]),
            bytes(content["encapsulated"]["content"]),
            bytes(signer["key_id"]),
            _dotted(signer["digest"]["algorithm"]),
            _as_set(signer["attributes"]),
            _dotted(signer["algorithm"]["algorithm"]),
            bytes(signer["signature"]),
        )


def encode_enveloped(enveloped: Enveloped) -> bytes:
    cipher: dict = {"algorithm": enveloped.cipher_algorithm}
    if enveloped.iv is not None:
        cipher["parameters"] = {"iv": enveloped.iv, "mac_bytes": enveloped.mac_bytes}
    fields = {
        "version": 0,
        "recipients": [_encode_recipient(recipient) for recipient in enveloped.recipients],
        "encrypted": {"type": enveloped.content_type, "cipher": cipher, "data": enveloped.ciphertext},
        "attributes": _Attributes.load(enveloped.attributes) if enveloped.attributes else None,
        "mac": enveloped.mac,
    }
    return _AuthEnvelopedData(fields).dump()


def _encode_recipient(recipient: Recipient) -> core.Choice:
    key = {"algorithm": {"algorithm": _EC_PUBLIC_KEY}, "point": recipient.ephemeral_point}
    fields = {
        "version": 3,
        "originator": _Originator("key", key),
        "agreement": {"algorithm": recipient.agreement_algorithm, "wrap": {"algorithm": recipient.wrap_algorithm}},
        "keys": [{"id": {"key_id": recipient.key_id}, "wrapped": recipient.wrapped_key}],
    }
    return _RecipientInfo("kari", fields)


def decode_enveloped(data: bytes) -> Enveloped:
    with _parsing("AuthEnvelopedData"):
        content = _AuthEnvelopedData.load(data, strict=True)
        _require(content["version"].native == 0, "the version is not 0")
        cipher = content["encrypted"]["cipher"]
        has_parameters = not isinstance(cipher["parameters"], core.Void)
        return Enveloped(
            [_decode_recipient(info.chosen, key) for info in content["recipients"] for key in info.chosen["keys"]],
            _dotted(content["encrypted"]["type"]),
            _dotted(cipher["algorithm"]),
            bytes(cipher["parameters"]["iv"]) if has_parameters else None,
            cipher["parameters"]["mac_bytes"].native if has_parameters else None,
            bytes(content["encrypted"]["data"]),
            b"" if isinstance(content["attributes"], core.Void) else _as_set(content["attributes"]),
            bytes(content["mac"]),
        )


def _decode_recipient(info: core.Sequence, key: core.Sequence) -> Recipient:
    return Recipient(
        bytes(key["id"]["key_id"]),
        bytes(info["originator"].chosen["point"]),
        _dotted(info["agreement"]["algorithm"]),
        _dotted(info["agreement"]["wrap"]["algorithm"]),
        bytes(key["wrapped"]),
    )


def encode_compressed(deflated: bytes) -> bytes:
    fields = {"version": 0, "method": {"algorithm": _ZLIB}, "inner": {"type": DATA, "content": deflated}}
    return _CompressedData(fields).dump()


def decode_compressed(data: bytes) -> bytes:
    with _parsing("CompressedData"):
        content = _CompressedData.load(data, strict=True)
        _require(_dotted(content["method"]["algorithm"]) == _ZLIB, "the method is not zlib")
        _require(_dotted(content["inner"]["type"]) == DATA, "the content type is not id-data")
        return bytes(content["inner"]["content"])


def encode_shared_info(wrap_algorithm: str, key_bytes: int) -> bytes:
    """ECC-CMS-SharedInfo of RFC 5753, without user keying material."""
    return _SharedInfo({"wrap": {"algorithm": wrap_algorithm}, "key_bits": (8 * key_bytes).to_bytes(4)}).dump()


def _as_set(attributes: core.SetOf) -> bytes:
    return b"\x31" + attributes.dump()[1:]


def _dotted(oid: core.ObjectIdentifier) -> str:
    _require(len(oid.contents or b"") <= _MAX_OID_BYTES, "an object identifier is too long")
    return oid.dotted


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


@contextmanager
def _parsing(structure: str) -> Generator[None]:
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise ProtocolError(f"not CMS {structure} as TR-03109-1 profiles it: {cause}") from error
