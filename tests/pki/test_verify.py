import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding

from smgwkit.base.errors import InputError
from smgwkit.pki import CertificateRejected, Identity, Pki, TrustStore, load_certificates, verify
from smgwkit.pki.encoding import load_crls, to_pem
from smgwkit.pki.identity import WatchedIdentity, generate_key
from smgwkit.pki.keyfiles import load_key
from support.certificates import DAY, NOW, altered, name, openssl

OPENSSL_ERRORS = {
    "expired": "certificate has expired",
    "not-yet-valid": "certificate is not yet valid",
    "revoked": "certificate revoked",
    "unknown-issuer": "unable to get local issuer certificate",
    "stale-crl": "CRL ",
    "no-crl": "unable to get certificate CRL",
    "bad-chain": "error",
}


@pytest.fixture
def pki(tmp_path):
    return Pki.init(tmp_path / "pki", now=NOW, parties=False, crl_lifetime=30 * DAY)


def verdict(store, chain, at=NOW, **wanted):
    try:
        store.verify(chain, at, **wanted)
    except CertificateRejected as rejection:
        return rejection.reason
    return "valid"


def agreed_verdict(pki, chain, at=NOW, trust="root.crt", check="-crl_check"):
    """Our verdict, once the openssl program has come to the same."""
    file = pki.folder / "chain.pem"
    file.write_bytes(to_pem(chain))
    ours = verdict(TrustStore(pki.folder / trust, pki.crl_path), chain, at)
    files = ["-CAfile", pki.folder / trust, "-CRLfile", pki.crl_path, "-untrusted", file, file]
    theirs = openssl("verify", "-x509_strict", check, "-attime", int(at.timestamp()), *files, check=False)
    assert (theirs.returncode == 0) == (ours == "valid"), theirs.stderr
    assert OPENSSL_ERRORS.get(ours, "") in theirs.stderr
    return ours


@pytest.mark.parametrize("defect", [None, "expired", "not-yet-valid", "revoked", "unknown-issuer"])
def test_openssl_agrees_on_broken_certificates(pki, defect):
    issued = pki.issue("emt", "shop", broken=defect, now=NOW)
    assert agreed_verdict(pki, issued.certificates) == (defect or "valid")
    assert agreed_verdict(pki, [issued.certificate], trust="trust.crt") == (defect or "valid")


def test_openssl_agrees_through_time(pki):
    chain = pki.issue("gateway", "EKIT0000000002", not_before=NOW + DAY, not_after=NOW + 60 * DAY).certificates
    verdicts = [agreed_verdict(pki, chain, NOW + days * DAY) for days in (0, 1, 29, 31, 61)]
    assert verdicts == ["not-yet-valid", "valid", "valid", "stale-crl", "expired"]
    pki.refresh_crl(now=NOW + 30 * DAY)
    assert [agreed_verdict(pki, chain, NOW + days * DAY) for days in (2, 31)] == ["stale-crl", "valid"]


def test_openssl_agrees_on_an_expired_or_revoked_sub_ca(pki):
    chain = pki.issue("emt", "shop", not_after=NOW + 3000 * DAY, now=NOW).certificates
    pki.refresh_crl(lifetime=3000 * DAY, now=NOW)
    assert agreed_verdict(pki, chain, NOW + 2000 * DAY) == "expired"
    pki.revoke(chain[1], now=NOW)
    assert agreed_verdict(pki, chain, check="-crl_check_all") == "revoked"


def test_openssl_agrees_on_bad_chains(pki):
    issued = pki.issue("emt", "shop", now=NOW)
    leaf, sub_ca = issued.certificates
    assert agreed_verdict(pki, [leaf]) == "unknown-issuer"
    assert agreed_verdict(pki, [altered(leaf, generate_key()), sub_ca]) == "bad-chain"
    no_key_id = altered(leaf, load_key(pki.folder / "ca/sub-ca-1.key"), without=[x509.AuthorityKeyIdentifier])
    assert agreed_verdict(pki, [no_key_id, sub_ca]) == "bad-chain"
    own_key_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(leaf.public_key())
    promoted = altered(
        leaf,
        issued.key,
        issuer=leaf.subject,
        subject=name("CN=boss.GWA,O=SM-Test-PKI-DE"),
        public_key=generate_key().public_key(),
        put=[(own_key_id, False), (x509.SubjectKeyIdentifier(b"other"), False)],
    )
    assert agreed_verdict(pki, [promoted, leaf, sub_ca]) == "bad-chain"
    pki.crl_path.write_bytes(to_pem(load_crls(pki.crl_path)[1:]))
    assert agreed_verdict(pki, [leaf, sub_ca]) == "no-crl"


def test_openssl_agrees_across_rollovers(pki):
    old = pki.issue("emt", "old", now=NOW)
    first_link = pki.rollover(now=NOW).certificate
    new = pki.issue("emt", "new", now=NOW)
    assert [agreed_verdict(pki, each.certificates, trust="trust.crt") for each in (old, new)] == ["valid", "valid"]
    assert agreed_verdict(pki, old.certificates) == "unknown-issuer"
    assert agreed_verdict(pki, new.certificates, trust="ca/root-1.crt") == "unknown-issuer"
    assert agreed_verdict(pki, [*new.certificates, first_link], trust="ca/root-1.crt") == "valid"
    links = [pki.rollover(now=NOW).certificate, first_link]
    newest = pki.issue("emt", "newest", now=NOW)
    assert agreed_verdict(pki, [*newest.certificates, *links], trust="ca/root-1.crt", check="-crl_check_all") == "valid"
    pki.revoke(old, now=NOW)
    assert agreed_verdict(pki, old.certificates, trust="trust.crt") == "revoked"


def test_a_link_to_an_expired_root_does_not_hide_the_new_root(pki):
    link = pki.rollover(now=NOW + 2900 * DAY).certificate
    chain = pki.issue("emt", "shop", now=NOW + 2900 * DAY).certificates
    store = TrustStore.of([link, *pki.trusted_certificates()])
    assert [verdict(store, chain, NOW + days * DAY) for days in (2901, 3000)] == ["valid", "valid"]


def test_of_a_sub_ca_that_was_certified_twice_the_valid_one_counts(pki):
    leaf, sub_ca = pki.issue("emt", "shop", now=NOW).certificates
    short_lived = altered(sub_ca, load_key(pki.folder / "ca/root-1.key"), days=1)
    for both in ([sub_ca, short_lived], [short_lived, sub_ca]):
        store = TrustStore.of([*load_certificates(pki.folder / "root.crt"), *both])
        assert [verdict(store, [leaf], at) for at in (NOW, NOW + 2 * DAY)] == ["valid", "valid"]


def test_role_and_use(pki):
    store = pki.trust_store()
    sig = pki.issue("gwa", "admin", use="sig", now=NOW).certificates
    assert verdict(store, sig, role={"emt", "gwa"}, use="sig") == "valid"
    assert verdict(store, sig, role="emt") == "wrong-role"
    assert verdict(store, sig, use="tls") == "wrong-use"
    assert verdict(store, sig[1:], role="gwa") == "wrong-role"
    assert verdict(store, pki.issue("gateway", "g", now=NOW).certificates, use="han") == "valid"
    assert verdict(store, pki.issue("emt", "e", now=NOW).certificates, use="han") == "wrong-use"
    assert [verdict(store, chain) for chain in ([], sig * 6)] == ["bad-chain", "bad-chain"]


def test_a_repeat_checks_no_signature_but_still_dates_and_revocation(pki, monkeypatch):
    issued = pki.issue("emt", "shop", not_after=NOW + 2 * DAY, now=NOW)
    store = pki.trust_store()
    assert verdict(store, issued.certificates) == "valid"
    monkeypatch.delattr(verify.crypto, "X509StoreContext")
    again = load_certificates(issued.certificate_path)
    assert [verdict(store, again), verdict(store, again, NOW + 3 * DAY)] == ["valid", "expired"]
    assert not store.refresh()
    pki.revoke(issued, now=NOW)
    assert store.refresh()
    assert verdict(store, again) == "revoked"


def test_the_cache_is_bounded_and_takes_no_padding(monkeypatch):
    monkeypatch.setattr(verify, "MAX_CACHED_CHAINS", 2)
    pki = Pki.in_memory(now=NOW)
    store = pki.trust_store()
    chains = [pki.issue("emt", f"shop{number}", now=NOW).certificates for number in range(4)]
    assert verdict(store, chains[0] + chains[1]) == "valid"
    assert not store._paths
    assert {verdict(store, chain) for chain in chains * 2} == {"valid"}
    assert len(store._paths) == 2


def test_a_ca_taken_out_of_the_trust_file_is_forgotten(pki):
    old = pki.issue("emt", "old", now=NOW).certificates
    store = pki.trust_store()
    assert verdict(store, old) == "valid"
    pki.rollover(now=NOW)
    pki.trust_path.write_bytes((pki.folder / "root.crt").read_bytes())
    assert store.refresh()
    assert verdict(store, old) == "unknown-issuer"
    assert verdict(store, pki.issue("emt", "new", now=NOW).certificates) == "valid"


def crl_by(issuer, key, *extensions):
    builder = x509.CertificateRevocationListBuilder().issuer_name(issuer).last_update(NOW).next_update(NOW + DAY)
    for extension in (x509.CRLNumber(999), *extensions):
        builder = builder.add_extension(extension, critical=not isinstance(extension, x509.CRLNumber))
    return builder.sign(key, hashes.SHA256()).public_bytes(Encoding.DER)


@pytest.mark.parametrize("trust", ["root.crt", "trust.crt"])
def test_no_bad_file_brings_a_revoked_certificate_back(pki, trust, caplog):
    good, bad = (pki.issue("emt", holder, now=NOW) for holder in ("good", "bad"))
    older = pki.crl_path.read_bytes()
    pki.revoke(bad, now=NOW)
    newer = pki.crl_path.read_bytes()
    store = TrustStore(pki.folder / trust, pki.crl_path)
    assert verdict(store, bad.certificates) == "revoked"
    sub_ca, sub_ca_key = bad.chain[0].subject, load_key(pki.folder / "ca/sub-ca-1.key")
    for content, cause in [
        (older, "older"),
        (newer[:-40], "incomplete"),
        (b"", "empty"),
        (crl_by(sub_ca, generate_key()), "wrong signature"),
        (crl_by(sub_ca, sub_ca_key, x509.DeltaCRLIndicator(2)), "delta"),
        (to_pem(Pki.in_memory().refresh_crl()), "none of its CRLs"),
        (None, "no such file"),
    ]:
        pki.crl_path.unlink()
        if content is not None:
            pki.crl_path.write_bytes(content)
        assert not store.refresh()
        assert cause in store.problem
        assert store.problem in caplog.text
        assert [verdict(store, each.certificates) for each in (good, bad)] == ["valid", "revoked"]
    pki.revoke(good, now=NOW)
    assert store.refresh()
    assert (store.problem, verdict(store, good.certificates)) == (None, "revoked")


@pytest.mark.parametrize("trust", ["root.crt", "trust.crt"])
def test_an_older_crl_does_not_return_with_a_restart(pki, trust, tmp_path):
    def started(of=pki):
        return TrustStore(of.folder / trust, of.crl_path, crl_memory=tmp_path / "memory.pem")

    good, bad = (pki.issue("emt", holder, now=NOW).certificates for holder in ("good", "bad"))
    older, store = pki.crl_path.read_bytes(), started()
    assert verdict(store, bad) == "valid"
    pki.revoke(bad[0], now=NOW)
    assert store.refresh()
    pki.crl_path.write_bytes(older)
    assert "is older" in started().problem
    assert [verdict(started(), chain) for chain in (good, bad)] == ["valid", "revoked"]

    another = Pki.init(tmp_path / "another", now=NOW, parties=False)
    assert started(another).problem is None
    assert verdict(started(another), another.issue("emt", "shop", now=NOW).certificates) == "valid"
    (tmp_path / "memory.pem").write_text("damaged")
    assert verdict(started(), good) == "valid"


def test_a_damaged_trust_file_does_not_hold_up_a_new_crl(pki):
    issued = pki.issue("emt", "shop", now=NOW)
    store = pki.trust_store()
    pki.trust_path.write_bytes(pki.trust_path.read_bytes()[:300])
    pki.revoke(issued, now=NOW)
    assert store.refresh()
    assert "trust.crt" in store.problem
    assert verdict(store, issued.certificates) == "revoked"


def test_a_store_does_not_start_on_unusable_files(pki):
    with pytest.raises(InputError, match="no root"):
        TrustStore(pki.folder / "sub-ca.crt")
    with pytest.raises(InputError, match="holds no CRL, only CERTIFICATE"):
        TrustStore(pki.trust_path, pki.trust_path)


def test_an_identity_follows_its_files_once_both_match(pki):
    old, new = (pki.issue("emt", "shop") for _ in range(2))
    watched = WatchedIdentity(old.certificate_path, old.key_path)
    assert not watched.refresh()
    new.key_path.replace(old.key_path)
    assert not watched.refresh()
    assert "does not belong" in watched.problem
    assert watched.identity.certificate == old.certificate
    new.certificate_path.replace(old.certificate_path)
    assert watched.refresh()
    assert (watched.identity, watched.problem) == (Identity(new.certificate, new.chain, new.key), None)
