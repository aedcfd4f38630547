import stat
from datetime import timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from smgwkit.base.errors import InputError, RefusedError
from smgwkit.pki import CertificateRejected, Identity, Pki, TrustStore, load_certificates
from smgwkit.pki.ca.authority import make_csr
from smgwkit.pki.describe import common_name_of, curve_of, device_id_of, is_quality_seal, role_of, use_of
from smgwkit.pki.identity import generate_key
from smgwkit.pki.lint import lint_certificates
from smgwkit.pki.roles import Defect, Role, uses_of
from support.certificates import DAY, NOW, name

GATEWAY_ID = "EKIT0000000001"


@pytest.fixture
def pki(tmp_path):
    return Pki.init(tmp_path / "pki", now=NOW, parties=False)


@pytest.fixture
def memory():
    return Pki.in_memory(now=NOW)


def reason_for(pki, chain, at=NOW, **wanted):
    with pytest.raises(CertificateRejected) as rejection:
        pki.trust_store().verify(chain, at, **wanted)
    return rejection.value.reason


def test_init_gives_every_party_its_certificates(tmp_path):
    pki = Pki.init(tmp_path, now=NOW)
    store = TrustStore(tmp_path / "trust.crt", tmp_path / "crl.pem")
    root, sub_ca = load_certificates(tmp_path / "root.crt") + load_certificates(tmp_path / "sub-ca.crt")
    keys = set()
    for party, role in [("gateway", "gateway"), ("gateway/seal", "gateway"), ("gwa", "gwa"), ("aemp", "emt")]:
        for use in ("tls", "sig", "enc"):
            identity = Identity.load(tmp_path / party / f"{use}.crt", tmp_path / party / f"{use}.key")
            assert store.verify(identity.certificates, NOW, role=role, use=use) == (identity.certificate, sub_ca, root)
            assert identity.chain == (sub_ca,)
            assert curve_of(identity.certificate) == "brainpoolP256r1"
            assert is_quality_seal(identity.certificate) == (party == "gateway/seal")
            keys.add(identity.key.private_numbers().private_value)
    assert len(keys) == 12
    for party in ("gateway", "cls"):
        han = pki.identity(party, "han").certificate
        han.verify_directly_issued_by(han)
        assert (role_of(han), use_of(han), curve_of(han)) == (party, "han", "secp256r1")
    assert {device_id_of(pki.identity("gateway", use).certificate) for use in ("tls", "han")} == {GATEWAY_ID}
    names = pki.identity("aemp").certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert names.get_values_for_type(x509.DNSName) == ["aemp.lab"]
    assert {stat.S_IMODE(path.stat().st_mode) for path in [*tmp_path.rglob("*.key"), tmp_path / "pki.db"]} == {0o600}


def test_everything_issued_passes_the_lint_and_says_test(memory):
    for role in Role:
        for use in uses_of(role):
            memory.issue(role, GATEWAY_ID, use=use, now=NOW)
    memory.rollover(now=NOW)
    certificates = [entry.certificate for entry in memory.entries()]
    assert len(certificates) == 21
    assert lint_certificates(certificates, "all", NOW) == []
    assert all("test" in certificate.subject.rfc4514_string().lower() for certificate in certificates)


def test_names_dates_and_curves_can_be_chosen(memory):
    issued = memory.issue(
        "aemp", "Stadtwerke Süd.EMT.MAK", not_before=NOW + DAY, not_after=NOW + 2 * DAY, curve="BRAINPOOLP384R1"
    )
    certificate = issued.certificate
    assert (common_name_of(certificate), role_of(certificate)) == ("Stadtwerke Süd.EMT.MAK", "emt")
    assert (certificate.not_valid_before_utc, certificate.not_valid_after_utc) == (NOW + DAY, NOW + 2 * DAY)
    assert curve_of(certificate) == "brainpoolP384r1"
    assert memory.issue("emt", "old", not_after=NOW - DAY, now=NOW).certificate.not_valid_before_utc < NOW - DAY


@pytest.mark.parametrize(
    ("role", "holder", "options", "cause"),
    [
        ("king", "a", {}, "choose from"),
        ("root", "a", {}, "rollover"),
        ("emt", "", {}, "1 to 64"),
        ("emt", ".EMT", {}, "1 to 64"),
        ("emt", "a\nb", {}, "printable"),
        ("emt", "ü" * 31, {}, "1 to 64"),
        ("emt", "boss.GWA", {}, "another role"),
        ("cls", "a", {"use": "sig"}, "has no sig"),
        ("emt", "a", {"curve": "secp256k1"}, "choose from"),
        ("emt", "a", {"hosts": ["no spaces"]}, "DNS name"),
        ("gateway", GATEWAY_ID, {"hosts": ["a.lab"]}, "must not carry"),
        ("emt", "a", {"not_before": NOW, "not_after": NOW - DAY}, "before it starts"),
        ("emt", "a", {"not_before": NOW.replace(tzinfo=None)}, "offset"),
        ("emt", "a", {"quality_seal": True}, "only a gateway"),
        ("emt", "a", {"into": "../out"}, "subfolder"),
        ("emt", "a", {"into": "ca"}, "subfolder"),
        ("emt", "a", {"into": "root.crt"}, "share a name"),
        ("cls", "a", {"broken": "revoked"}, "self-signed"),
    ],
)
def test_a_bad_order_is_refused_and_leaves_no_trace(pki, role, holder, options, cause):
    with pytest.raises(InputError, match=cause):
        pki.issue(role, holder, **options)
    assert len(pki.entries()) == 2


def test_a_name_never_leaves_the_folder_or_takes_anothers_files(pki):
    issued = [pki.issue("emt", holder) for holder in ("../../x", "a b", "a/b", "a b")]
    assert len({each.key_path for each in issued}) == 4
    for each in issued:
        assert each.key_path.resolve().parent.parent == pki.folder / "issued"
        assert Identity.load(each.certificate_path, each.key_path).certificate == each.certificate


@pytest.mark.parametrize("role", ["gateway", "emt", "manufacturer"])
@pytest.mark.parametrize("defect", Defect)
def test_a_broken_certificate_is_rejected_for_its_own_defect(memory, role, defect):
    issued = memory.issue(role, GATEWAY_ID, broken=defect, now=NOW)
    reason = reason_for(memory, issued.certificates, role=role, use="tls")
    assert reason == {"wrong-key-usage": "wrong-use"}.get(defect, defect)


@pytest.mark.parametrize("defect", ["expired", "not-yet-valid", "wrong-curve", "wrong-key-usage", "wrong-role"])
def test_han_certificates_can_be_broken_too(memory, defect):
    certificate = memory.issue("cls", "box", broken=defect, now=NOW).certificate
    with pytest.raises(CertificateRejected) as rejection:
        TrustStore.of([certificate]).verify(certificate, NOW, role="cls", use="han")
    assert rejection.value.reason == {"wrong-key-usage": "wrong-use"}.get(defect, defect)


def test_a_request_cannot_choose_its_powers(memory):
    key = generate_key()
    greedy = (
        x509.CertificateSigningRequestBuilder(name("CN=shop,O=SM-PKI-DE"))
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName("shop.example")]), critical=False)
        .sign(key, hashes.SHA256())
    )
    chain = memory.sign(greedy.public_bytes(Encoding.PEM), "emt", now=NOW)
    memory.trust_store().verify(chain, NOW, role="emt", use="tls")
    assert chain[0].public_key() == key.public_key()
    assert chain[0].subject.rfc4514_string() == "2.5.4.5=1,C=DE,O=SM-Test-PKI-DE,CN=shop.EMT"
    assert b"shop.example" in chain[0].tbs_certificate_bytes
    with pytest.raises(InputError, match="another role"):
        memory.sign(make_csr(key, "gwa", "boss"), "emt")


def test_a_request_needs_a_true_signature_and_a_brainpool_key(memory):
    forged = make_csr(generate_key(), "emt", "alice").public_bytes(Encoding.DER).replace(b"alice", b"malle")
    with pytest.raises(RefusedError, match="signature"):
        memory.sign(forged, "emt")
    with pytest.raises(RefusedError, match="Brainpool"):
        memory.sign(make_csr(ec.generate_private_key(ec.SECP256R1()), "emt", "a"), "emt")


@pytest.mark.parametrize("keep_key", [False, True])
def test_renewal_takes_the_place_and_keeps_the_old_files(pki, keep_key):
    old = pki.issue("emt", "shop", hosts=["shop.lab", "127.0.0.1"], unit="sales", now=NOW)
    new = pki.renew("shop", keep_key=keep_key, now=NOW + 700 * DAY)
    assert Identity.load(old.certificate_path, old.key_path).certificate == new.certificate
    assert (new.key.public_key() == old.key.public_key()) == keep_key
    assert new.certificate.subject.rfc4514_string() == "2.5.4.5=2,C=DE,OU=sales,O=SM-Test-PKI-DE,CN=shop.EMT"
    assert b"shop.lab" in new.certificate.tbs_certificate_bytes
    archived = pki.folder / pki.find(old)[0].stem
    assert Identity.load(f"{archived}.crt", f"{archived}.key").certificate == old.certificate


def test_a_revoked_key_is_not_certified_again(pki):
    issued = pki.issue("emt", "shop", broken="revoked")
    with pytest.raises(RefusedError, match="revoked"):
        pki.renew(issued, keep_key=True)


def test_commissioning_replaces_the_quality_seal(pki):
    seal = pki.issue("gateway", GATEWAY_ID, quality_seal=True, now=NOW)
    assert reason_for(pki, seal.certificates, allow_quality_seal=False) == "quality-seal"
    (operating,) = pki.commission(GATEWAY_ID, gwa="admin", now=NOW)
    assert load_certificates(seal.certificate_path)[0] == operating.certificate
    assert operating.key.public_key() != seal.key.public_key()
    pki.trust_store().verify(operating.certificates, NOW, allow_quality_seal=False)
    assert reason_for(pki, seal.certificates) == "revoked"
    with pytest.raises(RefusedError, match="no quality-seal"):
        pki.commission(GATEWAY_ID)


def test_revoking_by_name_hits_one_holder_only(memory):
    tls, sig = (memory.issue("emt", "shop", use=use, now=NOW) for use in ("tls", "sig"))
    others = [memory.issue("emt", "shop2", now=NOW), memory.issue("gwa", "shop", now=NOW)]
    with pytest.raises(InputError, match="could mean"):
        memory.revoke("shop")
    memory.revoke("SHOP.emt", "key-compromise", now=NOW)
    again = memory.revoke(f"0x{tls.certificate.serial_number:x}", now=NOW + timedelta(minutes=1))
    assert [(entry.revoked_at, entry.reason) for entry in again] == [(NOW, "key-compromise")]
    assert {reason_for(memory, each.certificates) for each in (tls, sig)} == {"revoked"}
    for other in others:
        memory.trust_store().verify(other.certificates, NOW)


def test_only_what_a_ca_of_ours_signed_can_be_revoked(memory):
    with pytest.raises(InputError, match="no such certificate"):
        memory.revoke(Pki.in_memory().issue("emt", "stranger"))
    with pytest.raises(InputError, match="none of its CRLs"):
        memory.revoke(memory.issue("cls", "box"))


def test_a_rollover_recovers_from_a_revoked_sub_ca(memory):
    old = memory.issue("emt", "old", now=NOW)
    memory.revoke(old.chain[0], "ca-compromise", now=NOW)
    with pytest.raises(RefusedError, match="rollover"):
        memory.issue("emt", "new")
    memory.rollover(now=NOW)
    memory.trust_store().verify(memory.issue("emt", "new", now=NOW).certificates, NOW)
    assert reason_for(memory, old.certificates) == "revoked"


def test_issuing_reads_no_more_rows_as_the_register_grows(memory):
    def database_steps():
        steps = []
        memory._register._memory.set_progress_handler(lambda: steps.append(1), 1)
        memory.issue("cls", f"box{len(memory.entries())}")
        steps.clear()
        memory.issue("gateway", "probe")
        memory._register._memory.set_progress_handler(None, 1)
        return len(steps)

    at_first = database_steps()
    for number in range(200):
        memory.issue("cls", f"other{number}")
    assert database_steps() < at_first + 50
