import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from smgwkit.pki import Pki
from smgwkit.pki.encoding import to_pem


@pytest.fixture(scope="session")
def now():
    return datetime(2026, 6, 1, tzinfo=UTC)


@pytest.fixture(scope="session")
def pki(tmp_path_factory, now):
    return Pki.init(tmp_path_factory.mktemp("profiles") / "pki", now=now)


@pytest.fixture(scope="session")
def fixtures(tmp_path_factory, pki, now):
    """The rules' fixtures, beside the certificates that they name."""
    folder = tmp_path_factory.mktemp("fixtures")
    shutil.copytree(Path(__file__).parent / "fixtures", folder, dirs_exist_ok=True)

    def issue(file, role, **options):
        issued = pki.issue(role, file, now=now, save=False, **options)
        (folder / f"{file}.crt").write_bytes(to_pem(issued.certificates))

    with pki.batch():
        for use in ("tls", "sig", "enc"):
            issue(f"emt-{use}", "emt", use=use)
            issue(f"gwa-{use}", "gwa", use=use)
        for defect in ("expired", "not-yet-valid", "revoked", "unknown-issuer"):
            issue(f"emt-{defect}", "emt", broken=defect)
        for role, curve in (("emt", ec.SECP256R1), ("emt", ec.BrainpoolP384R1), ("cls", ec.SECP384R1)):
            issue(f"{role}-{curve.name}", role, curve=curve())
        issue("cls-secp521r1", "cls", curve=ec.SECP521R1())
        issue("cls", "cls")
        issue("cls-2", "cls")
        issue("emt-2", "emt")
    shutil.copy(pki.trust_path, folder)
    shutil.copy(pki.crl_path, folder)
    (folder / "own-dialect.yml").write_text("dialect: own\nhan_curves: [P-256]\n")
    return folder
