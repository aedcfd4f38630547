"""Each rule has a certificate that breaks it, and a surplus finding fails too."""

from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from asn1crypto import x509 as asn1
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from cryptography.x509.oid import ExtendedKeyUsageOID

from smgwkit.pki import Pki, lint_files
from smgwkit.pki.encoding import parse_certificates
from smgwkit.pki.identity import generate_key
from smgwkit.pki.lint import RULES, lint_certificates
from support.certificates import NOW, altered, key_usage, name

TEST_PKI = "serialNumber=1,C=DE,O=SM-Test-PKI-DE"
UNKNOWN = x509.UnrecognizedExtension(x509.ObjectIdentifier("1.2.3.4"), b"\x05\x00")
IS_CA = x509.BasicConstraints(ca=True, path_length=None)


@pytest.fixture(scope="module")
def make():
    pki, other_key = Pki.in_memory(now=NOW), generate_key()

    def issue(role="emt", holder="EKIT0000000001", **options):
        return pki.issue(role, holder, now=NOW, **options)

    def wan(role="emt", use="tls", **changes):
        return altered(issue(role, use=use).certificate, other_key, **changes)

    def han(role="cls", **changes):
        issued = issue(role, use="han")
        if "subject" in changes:
            changes.setdefault("issuer", changes["subject"])
        return altered(issued.certificate, issued.key, **changes)

    def technician(role="technician", flip=(x509.KeyUsage, x509.BasicConstraints), **changes):
        return han(role, issuer=name("CN=Service CA"), flip=flip, **changes)

    def sub_ca(**changes):
        return altered(pki.trusted_certificates()[1], other_key, digest=hashes.SHA384(), **changes)

    def edited(change):
        """For what cryptography refuses to build."""
        structure = asn1.Certificate.load(issue().certificate.public_bytes(Encoding.DER))
        change(structure["tbs_certificate"])
        return parse_certificates(structure.dump(force=True), "edited")[0]

    return SimpleNamespace(issue=issue, wan=wan, han=han, technician=technician, sub_ca=sub_ca, edited=edited)


def compress_key(body):
    point = generate_key().public_key().public_bytes(Encoding.X962, PublicFormat.CompressedPoint)
    body["subject_public_key_info"]["public_key"] = point


def self_signed_emt(make):
    issued = make.issue()
    return altered(issued.certificate, issued.key, issuer=issued.certificate.subject)


CASES = {
    "cert-expired": lambda make: make.issue(broken="expired").certificate,
    "cert-not-yet-valid": lambda make: make.issue(broken="not-yet-valid").certificate,
    "cert-version": lambda make: make.edited(lambda body: body.__setitem__("version", "v1")),
    "cert-serial": lambda make: make.edited(lambda body: body.__setitem__("serial_number", 1 << 170)),
    "cert-malformed-extensions": lambda make: make.edited(
        lambda body: body["extensions"].append(body["extensions"][0])
    ),
    "cert-unknown-critical-extension": lambda make: make.wan(put=[(UNKNOWN, True)]),
    "cert-signature-algorithm": lambda make: make.wan(digest=hashes.SHA224()),
    "cert-bad-signature": lambda make: altered(make.han(), generate_key()),
    "cert-key-encoding": lambda make: make.edited(compress_key),
    "cert-leaf-can-certify": lambda make: make.han(put=[(key_usage("digital_signature", "key_cert_sign"), False)]),
    "wan-curve": lambda make: make.issue(broken="wrong-curve").certificate,
    "wan-content-curve": lambda make: make.issue(use="enc", curve="brainpoolP384r1").certificate,
    "wan-signature-hash": lambda make: make.wan(digest=hashes.SHA512()),
    "wan-lifetime": lambda make: make.wan("gateway", days=740),
    "wan-unusual-lifetime": lambda make: make.wan("gwa", days=1200),
    "wan-organisation": lambda make: make.wan(subject=name("serialNumber=1,C=DE,O=Shop,CN=a.EMT")),
    "wan-old-organisation": lambda make: make.wan(subject=name("serialNumber=1,C=DE,O=SM-Test-PKI,CN=a.EMT")),
    "wan-role-name": lambda make: make.wan(subject=name(f"{TEST_PKI},CN=a")),
    "wan-name-attributes": lambda make: make.wan(subject=name("C=DE,O=SM-PKI-DE,CN=a.EMT")),
    "wan-device-id": lambda make: make.issue("gateway", "mine").certificate,
    "wan-self-signed": self_signed_emt,
    "wan-missing-extension": lambda make: make.wan(without=[x509.SubjectAlternativeName]),
    "wan-forbidden-extension": lambda make: make.wan(subject=name(f"{TEST_PKI},CN=EKIT0000000001.SMGW")),
    "wan-criticality": lambda make: make.wan(flip=x509.ExtendedKeyUsage),
    "wan-key-usage": lambda make: make.issue(broken="wrong-key-usage").certificate,
    "wan-ca-constraints": lambda make: make.sub_ca(put=[(IS_CA, True)]),
    "han-curve": lambda make: make.issue("cls", curve=ec.SECP521R1()).certificate,
    "han-key-usage": lambda make: make.issue("cls", broken="wrong-key-usage").certificate,
    "han-serial": lambda make: make.han(serial=1),
    "han-lifetime": lambda make: make.han(days=3650),
    "han-attribute-length": lambda make: make.han(subject=name(f"OU={'a' * 65},CN=a.cls")),
    "han-organisation": lambda make: make.han("gateway", subject=name(f"{TEST_PKI},CN=EKIT0000000001.smgw")),
    "han-not-self-signed": lambda make: make.technician("cls"),
    "han-missing-extension": lambda make: make.technician(without=[x509.SubjectKeyIdentifier]),
    "han-forbidden-extension": lambda make: make.technician(put=[(UNKNOWN, False)]),
    "han-recommended-extension": lambda make: make.han(without=[x509.ExtendedKeyUsage]),
    "han-criticality": lambda make: make.han(flip=x509.KeyUsage),
    "han-is-ca": lambda make: make.han(put=[(IS_CA, False)]),
}


def codes(certificate, **options):
    return [finding.code for finding in lint_certificates([certificate], "file", NOW, **options)]


@pytest.mark.parametrize("code", [rule.code for rule in RULES])
def test_each_rule_finds_its_fault_and_nothing_else(make, code):
    assert codes(CASES[code](make)) == [code]


LDAP_ONLY = x509.DistributionPoint([x509.UniformResourceIdentifier("ldap://ldap.example/CN=a.CA")], None, None, None)
OWN_POLICY = x509.PolicyInformation(x509.ObjectIdentifier("1.3.6.1.4.1.32473.1"), None)
VARIATIONS = {
    "unit after serial number": lambda make: make.wan(subject=name(f"OU=9900000000001,{TEST_PKI},CN=a.EMT.MAK")),
    "live, with address": lambda make: make.wan(subject=name("ST=HE,L=Ort,serialNumber=3,C=DE,O=SM-PKI-DE,CN=a.EMT")),
    "own policy": lambda make: make.wan(put=[(x509.CertificatePolicies([OWN_POLICY]), False)]),
    "ldap only": lambda make: make.wan(put=[(x509.CRLDistributionPoints([LDAP_ONLY]), False)]),
    "sha-384": lambda make: make.wan(digest=hashes.SHA384()),
    "to the end of a leap year's day": lambda make: make.wan(days=731.9),
    "gateway as client only": lambda make: make.wan(
        "gateway", put=[(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH]), True)]
    ),
    "the root's crl signer": lambda make: make.wan(
        use="sig", subject=name("C=DE,O=SM-PKI-DE,CN=SM-Root.CA.CRL-S"), put=[(key_usage("crl_sign"), True)], days=1461
    ),
    "technician from a ca": lambda make: make.technician(),
}


@pytest.mark.parametrize("variation", VARIATIONS)
def test_the_ways_in_which_real_certificates_vary_pass(make, variation):
    assert codes(VARIATIONS[variation](make)) == []


@pytest.mark.parametrize("use", ["sig", "enc"])
def test_a_content_key_on_a_larger_curve_is_an_error(make, use):
    [finding] = lint_certificates([make.issue(use=use, curve="brainpoolP512r1").certificate], "file", NOW)
    assert (finding.code, finding.severity) == ("wan-content-curve", "error")


def test_the_rules_can_be_forced(make):
    assert "wan-curve" in codes(make.han(), network="wan")


def test_a_bundle_names_the_position_and_checks_signatures(make):
    findings = lint_certificates([*make.issue().chain, make.wan()], "bundle.pem", NOW)
    assert [(finding.code, finding.location) for finding in findings] == [("cert-bad-signature", "bundle.pem#2")]


def errors(path, year):
    return {each.code for each in lint_files([path], datetime(year, 1, 1, tzinfo=UTC)) if each.severity == "error"}


@pytest.mark.parametrize(
    ("pattern", "count", "expected"),
    [
        ("testpki*", 2, set()),
        ("vendordev_neuhaus_smgw_*", 2, {"cert-leaf-can-certify"}),
        ("vendordev_landisgyr_*", 3, {"wan-curve", "wan-lifetime"}),
        ("vendordev_neuhaus_han_*", 1, set()),
    ],
)
def test_real_certificates(shared_data, pattern, count, expected):
    paths = list((shared_data / "certificates").glob(pattern))
    assert len(paths) == count
    for path in paths:
        assert errors(path, 2018) >= expected if expected else errors(path, 2018) == set()
        assert errors(path, 2028) - errors(path, 2018) == {"cert-expired"}
