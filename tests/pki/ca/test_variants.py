"""The HAN certificates that a gateway may show."""

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes

from smgwkit.pki import Pki, lint_files
from smgwkit.pki.describe import curve_of, extension_of
from smgwkit.pki.encoding import load_certificates
from smgwkit.pki.identity import Identity
from smgwkit.pki.roles import Curve
from smgwkit.pki.verify import CertificateRejected
from support.certificates import NOW, altered


@pytest.fixture
def pki(tmp_path):
    return Pki.init(tmp_path / "pki", now=NOW)


def test_the_bundle_has_every_curve_and_a_sound_certificate_of_the_sm_pki(pki):
    made = pki.issue_variants(now=NOW)
    bundle = pki.folder / "gateway/variants/all.crt"
    assert {curve_of(each) for each in load_certificates(bundle) if each.subject == each.issuer} == set(Curve)
    assert lint_files([bundle], NOW) == []
    assert pki.trust_store().verify(made["sm-pki"].certificates, NOW, role="gateway", use="han")


def test_they_are_made_once_and_are_not_the_pki_s_own_gateway(pki):
    before = pki.find("EKIT0000000001")
    assert pki.issue_variants(now=NOW) == pki.issue_variants(now=NOW)
    assert pki.find("EKIT0000000001") == before


def test_the_one_of_the_sm_pki_is_for_clients_only_also_when_renewed(pki):
    first = pki.issue_variants(now=NOW)["sm-pki"]
    for each in (first, pki.renew(first.certificate_path, now=NOW)):
        assert list(extension_of(each.certificate, x509.ExtendedKeyUsage)) == [x509.ExtendedKeyUsageOID.CLIENT_AUTH]


def test_a_certificate_that_the_sub_ca_signed_with_a_weak_hash_is_rejected(pki):
    [stem] = [entry.stem for entry in pki.entries() if entry.role == "sub-ca"]
    key = Identity.load(pki.folder / f"{stem}.crt", pki.folder / f"{stem}.key").key
    sound = pki.identity("gateway").certificate
    assert pki.trust_store().verify(altered(sound, key), NOW)
    with pytest.raises(CertificateRejected, match="SHA-256 or stronger"):
        pki.trust_store().verify(altered(sound, key, digest=hashes.SHA224()), NOW)
