"""The certificates that `openssl` shows. It forges them itself, so they share no code with those of the checks."""

import re
import ssl
import subprocess
from dataclasses import dataclass
from pathlib import Path

from support.peers import program

_GATEWAY = "EKIT0000000001"
_DEFECTS = {
    "certificate-dates": ["tls-expired", "tls-not-yet-valid"],
    "certificate-usage": ["tls-wrong-key-usage"],
    "certificate-role": ["tls-wrong-role"],
    "revoked-certificate": ["tls-revoked"],
    "certificate-hash": ["sha-224"],
    "sig-certificate": ["sig"],
}


@dataclass(frozen=True)
class Credentials:
    certificate: Path
    issuer: Path | None = None

    @property
    def options(self):
        chain = ["-cert_chain", self.issuer] if self.issuer else []
        return ["-cert", self.certificate, "-key", self.certificate.with_suffix(".key"), *chain]


@dataclass(frozen=True)
class Wardrobe:
    gateway: Credentials
    false: dict
    """For each check, the certificates that a peer must refuse."""
    renewed: Credentials | None = None
    """A sound certificate of the same gateway, which only a peer that pins refuses."""
    from_sub_ca: tuple = ()


def _openssl(pki, command):
    subprocess.run([program("openssl"), *command.split()], cwd=pki.folder, check=True)


def _copy_key(pki, source, name):
    (pki.folder / f"issued/false/{name}.key").write_bytes((pki.folder / f"{source}.key").read_bytes())


def fill_wardrobe(pki):
    for defect in ("expired", "not-yet-valid", "wrong-key-usage", "wrong-role", "revoked", "unknown-issuer"):
        pki.issue("gateway", _GATEWAY, broken=defect, into="issued/false")
    pki.issue("gateway", _GATEWAY, into="issued/renewed")
    false = pki.folder / "issued/false"
    for use, curve in (("tls", "brainpoolP256r1"), ("han", "prime256v1")):
        forged = f"issued/false/{use}-forged"
        _openssl(pki, f"ecparam -name {curve} -genkey -out {forged}.key")
        _openssl(pki, f"x509 -in gateway/{use}.crt -key {forged}.key -out {forged}.crt")
        der = ssl.PEM_cert_to_DER_cert(re.match(r"(?s).*?-----END CERTIFICATE-----", _gateway_pem(pki, use))[0])
        last_digit = list(re.finditer(rb"\x17\x0d\d{12}Z", der))[1].end() - 2  # Of the second at which it ends.
        altered = der[:last_digit] + bytes([der[last_digit] ^ 1]) + der[last_digit + 1 :]
        (false / f"{use}-altered.crt").write_text(ssl.DER_cert_to_PEM_cert(altered))
        _copy_key(pki, f"gateway/{use}", f"{use}-altered")
    by_gateway = "-CA gateway/han.crt -CAkey gateway/han.key -subj /CN=child.smgw -set_serial 7"
    _openssl(
        pki,
        f"req -config /dev/null -x509 -key issued/false/han-forged.key {by_gateway} -out issued/false/han-child.crt",
    )
    _copy_key(pki, "issued/false/han-forged", "han-child")
    by_sub_ca = "-CA ca/sub-ca-1.crt -CAkey ca/sub-ca-1.key -set_serial 8 -sha224"
    request = "issued/false/request.csr -copy_extensions copy"
    _openssl(pki, f"x509 -x509toreq -in gateway/tls.crt -key gateway/tls.key -out {request}")
    _openssl(pki, f"x509 -req -in {request} {by_sub_ca} -out issued/false/sha-224.crt")
    _copy_key(pki, "gateway/tls", "sha-224")
    (false / "sig.crt").write_text(_gateway_pem(pki, "sig"))
    _copy_key(pki, "gateway/sig", "sig")


def _gateway_pem(pki, use):
    return (pki.folder / f"gateway/{use}.crt").read_text()


def wan_wardrobe(folder):
    def of(name):
        return Credentials(folder / f"{name}.crt", folder / "sub-ca.crt")

    names = _DEFECTS | {
        "forged-certificate": ["tls-forged"],
        "altered-certificate": ["tls-altered"],
        "foreign-certificate": ["tls-unknown-issuer"],
    }
    false = {check: [of(f"issued/false/{name}") for name in each] for check, each in names.items()}
    return Wardrobe(of("gateway/tls"), false, of("issued/renewed/tls"), tuple(_DEFECTS))


def han_wardrobe(folder):
    gateway, false = folder / "gateway/han.crt", folder / "issued/false"
    forged = [Credentials(false / "han-forged.crt"), Credentials(false / "han-child.crt", gateway)]
    altered = [Credentials(false / "han-altered.crt")]
    return Wardrobe(Credentials(gateway), {"forged-certificate": forged, "altered-certificate": altered})
