"""Every rule of the certificate lint. Codes are stable.

A rule whose source was not at hand is a warning at most, and its clause says so. The HAN profile is a SHOULD
(REQ.ZertifikateHAN.Allgemein.10), so departing from it is a warning too.
"""

from ...base.findings import Rule, Severity

RULES: list[Rule] = []

_CRYPTO = "TR-03116-3 (2023)"
_HAN = "TR-03109-1 v2.0 detail specifications"
_EXTENSIONS = "TR-03109-4 v1.2.1 A.2, as cited by jzlint"
_PRACTICE = "SM-PKI practice, seen in real certificates"
_UNCONFIRMED = "SM-PKI practice, unconfirmed"
_REISSUE = "Have the certificate issued again"

# A broken rule, and what exactly is wrong.
Fault = tuple[Rule, str]


def _rule(code: str, severity: Severity, summary: str, clause: str, fix: str) -> Rule:
    RULES.append(Rule(code, severity, summary, clause, fix))
    return RULES[-1]


EXPIRED = _rule(
    "cert-expired",
    "error",
    "The certificate has not expired",
    "RFC 5280 4.1.2.5",
    "Renew it, or judge it at another time with --at",
)
NOT_YET_VALID = _rule(
    "cert-not-yet-valid",
    "error",
    "The certificate's validity has begun",
    "RFC 5280 4.1.2.5",
    "Check the issuer's clock, or judge it at another time with --at",
)
VERSION = _rule(
    "cert-version", "error", "The certificate is X.509 version 3", "RFC 5280 4.1.2.1", f"{_REISSUE} with extensions"
)
SERIAL = _rule(
    "cert-serial",
    "error",
    "The serial number is positive and at most 20 bytes long",
    "RFC 5280 4.1.2.2",
    f"{_REISSUE} with a random positive serial number",
)
MALFORMED_EXTENSIONS = _rule(
    "cert-malformed-extensions",
    "error",
    "The extensions can be read, and none occurs twice",
    "RFC 5280 4.2",
    "Correct the issuer's certificate template",
)
UNKNOWN_CRITICAL = _rule(
    "cert-unknown-critical-extension",
    "error",
    "No unknown extension is critical",
    "RFC 5280 4.2",
    "Leave the extension out, or make it non-critical",
)
SIGNATURE_ALGORITHM = _rule(
    "cert-signature-algorithm",
    "error",
    "The signature is ECDSA with SHA-256, SHA-384 or SHA-512",
    f"{_CRYPTO} 2.1, 3",
    f"{_REISSUE} with ecdsa-with-SHA256 or stronger",
)
BAD_SIGNATURE = _rule(
    "cert-bad-signature",
    "error",
    "The signature holds, where the issuer is in the same file",
    "RFC 5280 4.1.1.3",
    "Get an undamaged copy, with the issuer that belongs to it",
)
KEY_ENCODING = _rule(
    "cert-key-encoding",
    "error",
    "The key names its curve and is an uncompressed point",
    f"{_CRYPTO} 2.2; {_HAN} 4.3.2",
    "Export the key with a named curve and an uncompressed point, and certify it again",
)
LEAF_SIGNS = _rule(
    "cert-leaf-can-certify",
    "error",
    "Only a CA has the key usage keyCertSign",
    "RFC 5280 4.2.1.3",
    f"{_REISSUE} without keyCertSign",
)

WAN_CURVE = _rule(
    "wan-curve",
    "error",
    "The key is on the Brainpool curve laid down for its role",
    f"{_CRYPTO} 3, 4.1.1",
    "Make a new key on that curve",
)
WAN_CONTENT_CURVE = _rule(
    "wan-content-curve",
    "error",
    "A SIG or ENC key is on brainpoolP256r1",
    f"{_CRYPTO} 8.1.2, 8.2 (tables 21 and 23)",
    "Make a new key on brainpoolP256r1",
)
WAN_SIGNATURE_HASH = _rule(
    "wan-signature-hash",
    "error",
    "A root signs with SHA-384 or SHA-512, a sub-CA with SHA-256 or SHA-384",
    f"{_CRYPTO} 3 (table 5)",
    f"{_REISSUE} with the hash that belongs to the issuer's curve",
)
WAN_LIFETIME = _rule(
    "wan-lifetime",
    "error",
    "A gateway's or EMT's certificate lasts at most 2 years, a sub-CA's 5",
    f"{_HAN} 4.2 (gateway); {_PRACTICE}",
    f"{_REISSUE} with a shorter validity",
)
WAN_USUAL_LIFETIME = _rule(
    "wan-unusual-lifetime",
    "warning",
    "A manufacturer's certificate lasts at most 2 years, a GWA's 3, a root's 8",
    _UNCONFIRMED,
    f"{_REISSUE} with a shorter validity",
)
WAN_ORGANISATION = _rule(
    "wan-organisation",
    "error",
    "The organisation is SM-PKI-DE or SM-Test-PKI-DE",
    _PRACTICE,
    "Put the company's name in OU, and the PKI's in O",
)
WAN_OLD_ORGANISATION = _rule(
    "wan-old-organisation",
    "note",
    "SM-Test-PKI is the test PKI's name of 2015 to 2017",
    _PRACTICE,
    "Nothing, for a certificate of that time",
)
WAN_ROLE = _rule(
    "wan-role-name",
    "error",
    "The common name carries the role: .SMGW, .GWA, .EMT, .GWH or .CA",
    _PRACTICE,
    "Add the role's suffix to the common name",
)
WAN_ATTRIBUTES = _rule(
    "wan-name-attributes",
    "warning",
    "The subject has a country and a decimal serialNumber",
    _PRACTICE,
    "Add C and serialNumber to the subject",
)
WAN_DEVICE_ID = _rule(
    "wan-device-id",
    "warning",
    "A gateway's common name starts with its 14-character device id",
    _PRACTICE,
    "Name it like EKIT0000000001.SMGW",
)
WAN_SELF_SIGNED = _rule(
    "wan-self-signed", "error", "Only a root is self-signed", f"{_CRYPTO} 3", "Have a sub-CA certify the key"
)
WAN_MISSING_EXTENSION = _rule(
    "wan-missing-extension",
    "error",
    "The extensions that the role needs are there",
    _EXTENSIONS,
    f"{_REISSUE} with the extension",
)
WAN_FORBIDDEN_EXTENSION = _rule(
    "wan-forbidden-extension",
    "error",
    "No end user has privateKeyUsagePeriod, and no gateway subjectAltName",
    _EXTENSIONS,
    f"{_REISSUE} without the extension",
)
WAN_CRITICALITY = _rule(
    "wan-criticality",
    "error",
    "keyUsage, basicConstraints and extendedKeyUsage are critical, the others not",
    _EXTENSIONS,
    f"{_REISSUE} with the critical flag changed",
)
WAN_KEY_USAGE = _rule(
    "wan-key-usage",
    "error",
    "The key usages are those of a TLS, SIG, ENC or CA certificate",
    _PRACTICE,
    "Use one certificate for each purpose",
)
WAN_CA_CONSTRAINTS = _rule(
    "wan-ca-constraints",
    "error",
    "Only CAs have cA set, and a sub-CA has path length 0",
    f"RFC 5280 4.2.1.9; {_PRACTICE}",
    f"{_REISSUE} with the right basicConstraints",
)

HAN_CURVE = _rule(
    "han-curve",
    "error",
    "The key is on one of the five allowed curves",
    f"{_CRYPTO} 5.1.1",
    "Make a new key on secp256r1, secp384r1 or a Brainpool curve",
)
HAN_KEY_USAGE = _rule(
    "han-key-usage",
    "error",
    "A key usage, if there is one, allows digitalSignature",
    f"{_HAN} 4.3.5.1",
    f"{_REISSUE} with digitalSignature, which TLS needs",
)
HAN_SERIAL = _rule(
    "han-serial",
    "warning",
    "The serial number is 8 to 20 bytes long",
    f"{_HAN} 4.3, table 4.4",
    "Use 8 random bytes, which version 1.0 allows too",
)
HAN_LIFETIME = _rule(
    "han-lifetime",
    "warning",
    "The certificate lasts at most 7 years",
    "TR-03109-1 v1.0 annex C",
    f"{_REISSUE} with a shorter validity",
)
HAN_ATTRIBUTE_LENGTH = _rule(
    "han-attribute-length",
    "warning",
    "No attribute of a name is longer than 64 characters",
    f"{_HAN} 4.3.3",
    "Shorten the attribute",
)
HAN_ORGANISATION = _rule(
    "han-organisation",
    "error",
    "A gateway's self-signed certificate does not name the SM-PKI",
    f"{_HAN} 4.4.2",
    "Leave O out, or name the operator",
)
HAN_ISSUER = _rule(
    "han-not-self-signed",
    "warning",
    "Only a technician's certificate comes from a CA outside the SM-PKI",
    f"{_HAN} 4.1, table 4.1",
    "Use a self-signed certificate",
)
HAN_MISSING_EXTENSION = _rule(
    "han-missing-extension",
    "warning",
    "A certificate from a CA has key identifiers and basicConstraints",
    f"{_HAN} 4.3.5, table 4.5",
    f"{_REISSUE} with the extension",
)
HAN_FORBIDDEN_EXTENSION = _rule(
    "han-forbidden-extension",
    "warning",
    "There is no extension that the certificate's type excludes",
    f"{_HAN} 4.3.5, table 4.5",
    f"{_REISSUE} without the extension",
)
HAN_RECOMMENDED_EXTENSION = _rule(
    "han-recommended-extension",
    "note",
    "keyUsage, basicConstraints and both TLS purposes are there",
    f"{_HAN} 4.3.5, table 4.5",
    "Add it for version 2.0; version 1.0 advises against it",
)
HAN_CRITICALITY = _rule(
    "han-criticality",
    "warning",
    "keyUsage and basicConstraints are critical from a CA only, the others never",
    f"{_HAN} 4.3.5.1 to 4.3.5.4",
    f"{_REISSUE} with the critical flag changed",
)
HAN_IS_CA = _rule(
    "han-is-ca",
    "warning",
    "A participant's certificate has cA=FALSE",
    f"{_HAN} 4.3.5, table 4.5",
    "With openssl req, add: -addext basicConstraints=CA:FALSE",
)
