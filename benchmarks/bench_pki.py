"""What issuing and verifying cost, in CPU time, beside the bare cryptography that each needs."""

import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding
from OpenSSL import crypto

from smgwkit.pki import Pki
from smgwkit.pki.encoding import parse_certificates

GATEWAYS = 10_000
SAMPLE = 500


def microseconds_each(action, items):
    start = time.process_time()
    for item in items:
        action(item)
    return (time.process_time() - start) / len(items) * 1e6


def show(what, cost_us, peer, peer_us):
    print(f"{what:<44}{cost_us:>9.1f} us  {cost_us / peer_us:>7.3f} x {peer}")


def bench_issuing(pki):
    ca_key = ec.generate_private_key(ec.BrainpoolP256R1())

    def bare(_):
        ec.generate_private_key(ec.BrainpoolP256R1())
        ca_key.sign(b"certificate", ec.ECDSA(hashes.SHA256()))

    issued = []

    def issue(number, save=False):
        issued.append(pki.issue("gateway", f"EKIT00{number:08}", save=save))

    bare_us, peer = microseconds_each(bare, range(SAMPLE)), "one key and one signature"
    with pki.batch():
        show(f"issue in a batch, first {SAMPLE}", microseconds_each(issue, range(SAMPLE)), peer, bare_us)
        microseconds_each(issue, range(SAMPLE, GATEWAYS - SAMPLE))
        last_us = microseconds_each(issue, range(GATEWAYS - SAMPLE, GATEWAYS))
        show(f"issue in a batch, last {SAMPLE} of {GATEWAYS}", last_us, peer, bare_us)
    singly_us = microseconds_each(lambda number: issue(number, save=True), range(GATEWAYS, GATEWAYS + 100))
    show("issue singly, with files", singly_us, peer, bare_us)
    return issued[:SAMPLE]


def bench_verifying(pki, issued):
    def as_received():
        """New objects, as each connection brings them."""
        encoded = (b"".join(one.public_bytes(Encoding.DER) for one in each.certificates) for each in issued)
        return [parse_certificates(chain, "peer") for chain in encoded]

    plain = crypto.X509Store()
    for certificate in pki.trusted_certificates():
        plain.add_cert(crypto.X509.from_cryptography(certificate))

    def by_openssl(chain):
        leaf, *issuers = map(crypto.X509.from_cryptography, chain)
        crypto.X509StoreContext(plain, leaf, issuers).verify_certificate()

    store, now = pki.trust_store(), datetime.now(UTC)

    def by_us(chain):
        store.refresh()
        store.verify(chain, now, role="gateway", use="tls")

    openssl_us, peer = microseconds_each(by_openssl, as_received()), "OpenSSL's store, without CRLs"
    show("refresh and verify, first time", microseconds_each(by_us, as_received()), peer, openssl_us)
    show("refresh and verify, chain seen before", microseconds_each(by_us, as_received()), peer, openssl_us)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        authority = Pki.init(Path(folder), parties=False)
        bench_verifying(authority, bench_issuing(authority))
