"""Names for TLS code points, as a trace or a check prints them."""

from .policy import SUITES
from .registry import GROUP_NAMES, SCHEME_NAMES, SUITE_NAMES

_VERSIONS = {0x0300: "SSL3", 0x0301: "1.0", 0x0302: "1.1", 0x0303: "1.2", 0x0304: "1.3"}
_SUITES = SUITE_NAMES | {code: name for name, code in SUITES.items()} | {0x00FF: "renegotiation-SCSV"}
_ALERTS = {
    0: "close_notify",
    10: "unexpected_message",
    20: "bad_record_mac",
    21: "decryption_failed",
    22: "record_overflow",
    30: "decompression_failure",
    40: "handshake_failure",
    41: "no_certificate",
    42: "bad_certificate",
    43: "unsupported_certificate",
    44: "certificate_revoked",
    45: "certificate_expired",
    46: "certificate_unknown",
    47: "illegal_parameter",
    48: "unknown_ca",
    49: "access_denied",
    50: "decode_error",
    51: "decrypt_error",
    60: "export_restriction",
    70: "protocol_version",
    71: "insufficient_security",
    80: "internal_error",
    86: "inappropriate_fallback",
    90: "user_canceled",
    100: "no_renegotiation",
    109: "missing_extension",
    110: "unsupported_extension",
    111: "certificate_unobtainable",
    112: "unrecognized_name",
    113: "bad_certificate_status_response",
    114: "bad_certificate_hash_value",
    115: "unknown_psk_identity",
    116: "certificate_required",
    120: "no_application_protocol",
}


def version_name(code: int) -> str:
    return _VERSIONS.get(code, f"{code:#06x}")


def protocol_name(code: int) -> str:
    return {0x0002: "SSL 2.0", 0x0300: "SSL 3.0"}.get(code, f"TLS {version_name(code)}")


def suite_name(code: int) -> str:
    return _SUITES.get(code, f"{code:#06x}")


def group_name(code: int) -> str:
    return GROUP_NAMES.get(code, str(code))


def scheme_name(code: int) -> str:
    return SCHEME_NAMES.get(code, f"{code:#06x}")


def alert_name(code: int) -> str:
    return _ALERTS.get(code, str(code))
