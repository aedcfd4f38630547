"""Every rule of the profile validator. TR-03109-1 is version 1.0; its detail specifications are version 2.0."""

from ..base.findings import Rule, Severity

RULES: dict[str, Rule] = {}

_OURS = "smgwkit"
_FORMAT = "smgwkit profile format 1"
_HAN = "TR-03109-1 v1.0, 3.4.6.2"
_PROXY = "TR-03109-1 v1.0, 3.4.6.3"
_METER = "TR-03109-1 v1.0, 4.4.2"
_EVALUATION = "TR-03109-1 v1.0, 4.4.3"
_WAN = "TR-03109-1 v1.0, 4.4.4"
_ALL_CONNECTIONS = "TR-03109-1 v1.0, 3.4.6.2, 3.4.6.3, 4.4.4"
_DETAILS = "TR-03109-1 v2.0 detail specifications, REQ.TA."
_CRYPTO = "TR-03116-3 (2023)"
_DIALECT = "the chosen dialect"


def _rule(code: str, severity: Severity, clause: str, summary: str, fix: str) -> Rule:
    RULES[code] = Rule(code, severity, summary, clause, fix)
    return RULES[code]


# fmt: off
FILE_UNREADABLE = _rule("file-unreadable", "error", _FORMAT,
    "A file is no YAML, JSON or TOML, or is past a limit.", "Correct the file at the named place.")
FILE_SKIPPED = _rule("file-skipped", "note", _FORMAT,
    "A file in a folder has no list of profiles.", "If it is meant to hold profiles, name the file itself.")
NO_PROFILES = _rule("no-profiles", "error", _FORMAT,
    "A file holds no profile.", "List profiles under han, wan, proxy, meter or evaluation; see `profiles new`.")
FORMAT_VERSION = _rule("format-version", "error", _FORMAT,
    "The file has a format version that this smgwkit does not know.", "Write `version: 1`, or update smgwkit.")
KEY_DUPLICATE = _rule("key-duplicate", "error", _FORMAT,
    "A mapping has a key twice.", "Keep one of the two.")
FIELD_UNKNOWN = _rule("field-unknown", "error", _FORMAT,
    "A field is not part of the format.", "Remove the field; `profiles schema` lists all fields.")
FIELD_MISSING = _rule("field-missing", "error", _FORMAT,
    "A required field is missing.", "Add the field.")
FIELD_INVALID = _rule("field-invalid", "error", _FORMAT,
    "A value has the wrong type or range.", "Write the value as the message says.")
FIELD_UNUSED = _rule("field-unused", "warning", _OURS,
    "A field has no effect in this scenario, protocol or TAF.", "Remove the field.")
ID_DUPLICATE = _rule("id-duplicate", "error", _ALL_CONNECTIONS,
    "Two profiles have the same id.", "Give one of them another id.")
REFERENCE_UNKNOWN = _rule("reference-unknown", "error", "TR-03109-1 v1.0, 4.4.3; Kroener et al. 2020, 4.3",
    "A profile references one that is not in the set.", "Correct the id, or add the file that holds that profile.")
REFERENCE_INACTIVE = _rule("reference-inactive", "warning", _OURS,
    "An active profile depends on one that is inactive.", "Activate that profile, or deactivate this one.")
VALIDITY_REVERSED = _rule("validity-reversed", "error", _PROXY,
    "A profile ends before it begins.", "Put valid_until after valid_from.")
VALIDITY_OVER = _rule("validity-over", "warning", _OURS,
    "An active profile's validity has ended.", "Move valid_until, or remove the profile.")
SESSION_TOO_LONG = _rule("session-too-long", "error", _ALL_CONNECTIONS,
    "A session may last more than 48 hours.", "Set max_session_seconds to 172800 or less.")
RETRY_WITHOUT_PAUSE = _rule("retry-without-pause", "warning", _OURS,
    "The gateway would dial without end and without a pause.", "Set retry_wait_seconds to 1 or more.")
KEY_ID_UNKNOWN = _rule("key-id-unknown", "error", "TR-03109-1 v1.0, 3.4.6.2, 4.4.4",
    "A key id is not in the gateway's security module.", "Name one of the gateway's keys, or list them with --key-id.")
KEY_ID_USE = _rule("key-id-use", "error", _OURS,
    "One of the gateway's keys is named for another key's job.", "Use tls, sig, enc and han each for its own job.")
ADDRESS_INVALID = _rule("address-invalid", "error", _ALL_CONNECTIONS,
    "An address cannot be dialled.", 'Write host:port, or "[IPv6]:port" in quotes, with a port from 1 to 65535.')
ADDRESS_MISSING = _rule("address-missing", "error", _ALL_CONNECTIONS,
    "The gateway must dial this peer, but has no address.", "Add `addresses: [host:port]`.")
ADDRESS_DUPLICATE = _rule("address-duplicate", "warning", _OURS,
    "A profile lists an address twice.", "Remove one.")
HAN_ROLE_INTERFACE = _rule("han-role-interface", "error", _HAN,
    "The interface is not that of the role.", "Leave `interface` out, or name the role's.")
HAN_ROLE_SCENARIO = _rule("han-role-scenario", "error", "TR-03109-1 v1.0, 3.4.3, 3.4.4.3",
    "The HAN scenario does not fit the role.", "Give a CLS HKS3 to HKS5, a consumer HKS1 or HKS2, a technician HKS1.")
HAN_CREDENTIALS = _rule("han-credentials", "error", _HAN,
    "The credentials are not those of the scenario.", "Give HKS2 a username and password, all others a certificate.")
HAN_IDENTITY_SHARED = _rule("han-identity-shared", "error", _OURS,
    "One login stands for two consumers or roles.", "Give each its own certificate or user name.")
HAN_PASSWORD_SHORT = _rule("han-password-short", "warning", _OURS,
    "A password has fewer than 10 characters.", "Choose a longer one.")
WAN_ROLE_SCENARIO = _rule("wan-role-scenario", "error", _WAN,
    "The WAN scenario does not fit the role.", "Give the admin MANAGEMENT or ADMIN-SERVICE, and an EMT INFO-REPORT.")
WAN_CERTIFICATE_MISSING = _rule("wan-certificate-missing", "error", _WAN,
    "A partner that exchanges CMS lacks a certificate.", "Add sig_certificate and enc_certificate.")
ADMIN_MISSING = _rule("admin-missing", "error", _WAN,
    "MANAGEMENT or ADMIN-SERVICE has no active profile.", "Keep one of each; `profiles new --admin` writes both.")
ADMIN_ADDRESS_SHARED = _rule("admin-address-shared", "error", "TR-03109-1 v1.0, 3.2.3",
    "MANAGEMENT and ADMIN-SERVICE have the same address.", "Give each its own port or host.")
ADMIN_ENDS = _rule("admin-ends", "warning", _OURS,
    "The last MANAGEMENT profile ends, which locks the admin out.", "Remove valid_until, or add a successor.")
PROXY_SCENARIO = _rule("proxy-scenario", "error", _PROXY,
    "A proxy profile's scenario is no tunnel, or not its HAN profile's.", "Give both the same one of HKS3 to HKS5.")
PROXY_PARTNER_ROLE = _rule("proxy-partner-role", "error", "TR-03109-1 v1.0, 3.4.6.3; smgwkit for a passive EMT",
    "A tunnel leads to the admin or to a passive EMT.", "Reference a WAN profile with the role active-emt.")
PROXY_PAIR_DUPLICATE = _rule("proxy-pair-duplicate", "error", _PROXY,
    "Two proxy profiles for one CLS and EMT are active at once.", "Deactivate one, or part their validity.")
START_MISSING = _rule("start-missing", "error", _PROXY,
    "An HKS5 profile has no start event.", "Add `start: {always: true}`, or times, every_seconds or events.")
START_NOT_HKS5 = _rule("start-not-hks5", "error", _PROXY,
    "A start event is given outside HKS5.", "Remove `start`, or use HKS5.")
SERVER_NAME_MISSING = _rule("server-name-missing", "error", _DETAILS + "SOCKSTLS.Connect.30",
    "An HKS3 profile has no name for the CLS to ask for.", "Add local_server_name.")
SERVER_NAME_INVALID = _rule("server-name-invalid", "error", _DETAILS + "SOCKSTLS.Connect.35",
    "A local server name is not 1 to 63 of a-z, 0-9, '.' and '-'.", "Use only these characters.")
SERVER_NAME_DUPLICATE = _rule("server-name-duplicate", "error", _DETAILS + "SOCKSTLS.Connect.30",
    "One CLS has two tunnels of one name at once.", "Give each tunnel its own local_server_name.")
SNI_INVALID = _rule("sni-invalid", "error", _DETAILS + "TLS.OpenWanSessionAsClient.30, OpenHanSessionAsClient.30",
    "A TLS server name is no DNS name.", "Write a host name, without a port; an IP address is not allowed.")
CERTIFICATE_UNREADABLE = _rule("certificate-unreadable", "error", _FORMAT,
    "A certificate cannot be read.", "Give the path of a PEM or DER file, relative to the profile file, or PEM text.")
CERTIFICATE_ROLE = _rule("certificate-role", "error", "SM-PKI naming, as in published certificates",
    "A certificate was issued for another role.", "Use the partner's own certificate.")
CERTIFICATE_USE = _rule("certificate-use", "error", _WAN,
    "A certificate's key usage does not fit its field.", "Put the TLS, SIG and ENC certificates each in its field.")
CERTIFICATE_CURVE = _rule("certificate-curve", "error", _CRYPTO,
    "A certificate's key is on no allowed curve.", "Issue it again, on brainpoolP256r1 for the WAN.")
CERTIFICATE_WAN_CURVE = _rule("certificate-wan-curve", "warning", _CRYPTO,
    "A WAN key is on a larger Brainpool curve than brainpoolP256r1.", "Issue it again on brainpoolP256r1.")
CERTIFICATE_CHAIN = _rule("certificate-chain", "error", "TR-03109-1 v1.0, 3.4.4.2",
    "A WAN certificate does not chain to the PKI.", "Use a certificate of the trusted PKI, followed by its sub-CA's.")
CERTIFICATE_REVOKED = _rule("certificate-revoked", "error", _OURS,
    "A WAN certificate is on the CRL.", "Use the partner's new certificate.")
CERTIFICATE_EXPIRED = _rule("certificate-expired", "error", _OURS,
    "A certificate has expired before the profile is used.", "Renew the certificate.")
CERTIFICATE_NOT_YET_VALID = _rule("certificate-not-yet-valid", "warning", _OURS,
    "A certificate begins after its profile.", "Set valid_from to the certificate's start.")
CERTIFICATE_EXPIRES = _rule("certificate-expires", "warning", _OURS,
    "A certificate expires before valid_until or, without one, in 30 days.", "Renew it, or end the profile earlier.")
METER_CONNECTION = _rule("meter-connection", "error", _OURS,
    "A meter has no single line or bus address.", "Give either tcp or serial, and for M-Bus one address.")
METER_ADDRESS_DUPLICATE = _rule("meter-address-duplicate", "error", _OURS,
    "Two meters answer to one address on one line at once.", "Change an address, or part their validity.")
OBIS_DUPLICATE = _rule("obis-duplicate", "error", _METER,
    "A profile lists a value twice.", "Remove one.")
OBIS_UNKNOWN = _rule("obis-unknown", "error", _EVALUATION,
    "An evaluated OBIS code is not in the meter profile.", "Add it to the meter's values, or correct it.")
METER_TOO_COARSE = _rule("meter-too-coarse", "error", _EVALUATION,
    "A meter is read less often than an evaluation needs.", "Shorten the meter's interval_seconds.")
METER_OF_ANOTHER = _rule("meter-of-another", "error", _OURS,
    "An evaluation would show a consumer another's meter.", "Give both profiles the same consumer_id.")
EVALUATION_WAN_INACTIVE = _rule("evaluation-wan-inactive", "error", _WAN,
    "A WAN profile that an evaluation uses is deactivated.", "Activate it, or take it out of wan_profiles.")
EVALUATION_WAN_SCENARIO = _rule("evaluation-wan-scenario", "error", "TR-03109-1 v1.0, 3.2.3",
    "Values would be sent over a scenario that carries no reports.", "Reference a WAN profile with INFO-REPORT.")
TAF_PARAMETER = _rule("taf-parameter", "error", "TR-03109-1 v1.0, 4.2; smgwkit for TAF 14",
    "A parameter of the TAF is missing or contradicts another.", "Give the parameter as the message says.")
DIALECT_SCENARIO = _rule("dialect-scenario", "error", _DIALECT,
    "The dialect does not offer the scenario.", "Use a scenario that it offers. The CLS must then change too.")
DIALECT_SCENARIO_UNKNOWN = _rule("dialect-scenario-unknown", "warning", _DIALECT,
    "No source says whether the dialect offers the scenario.", "Ask the vendor, and record it in your dialect file.")
DIALECT_URI_SCHEME = _rule("dialect-uri-scheme", "error", _DIALECT,
    "An address has, or lacks, a scheme against the dialect.", "Rewrite the set with `profiles convert`.")
DIALECT_WAN_SCENARIO = _rule("dialect-wan-scenario", "error", "TR-03109-1 v1.0, 4.4.4, or " + _DIALECT,
    "INFO-REPORT or WAN-CLS is used against the dialect.", "Rewrite the set with `profiles convert`.")
DIALECT_HAN_CURVE = _rule("dialect-han-curve", "error", _DIALECT,
    "The dialect does not offer a HAN certificate's curve.", "Issue the certificate again on a curve that it offers.")
DIALECT_SOCKS = _rule("dialect-socks", "note", _DIALECT,
    "The dialect's SOCKS departs from the standard.", "Make sure that the CLS copes with it.")
# fmt: on
