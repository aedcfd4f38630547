"""Nothing overwrites a PKI, and neither a kill nor a second command can corrupt it."""

import itertools
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from smgwkit.base.errors import InputError, StorageError
from smgwkit.pki import Identity, Pki, load_certificates
from smgwkit.pki.ca import register
from smgwkit.pki.encoding import load_crls


def assert_whole(folder):
    """The files say what the register says."""
    pki = Pki.open(folder)
    entries = pki.entries()
    for entry in entries:
        files = [folder / f"{entry.stem}{suffix}" for suffix in (".crt", ".key")]
        found = load_certificates(files[0])[0] if entry.is_link else Identity.load(*files).certificate
        assert found == entry.certificate
    listed = {each.serial_number for crl in load_crls(pki.crl_path) for each in crl}
    assert listed == {entry.certificate.serial_number for entry in entries if entry.revoked_at}
    assert load_certificates(pki.trust_path) == pki.trusted_certificates()
    assert pki.trust_store().verify(pki.issue("emt", "probe").certificates)
    return entries


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_init_overwrites_neither_a_pki_nor_a_file(tmp_path):
    Pki.init(tmp_path / "pki", parties=False)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="holds a PKI already"):
        Pki.init(tmp_path / "pki")
    assert contents(tmp_path) == before

    mine = tmp_path / "other/cls/han.key"
    mine.parent.mkdir(parents=True)
    mine.write_text("mine")
    with pytest.raises(InputError, match=r"cls/han.*exists already"):
        Pki.init(tmp_path / "other")
    assert mine.read_text() == "mine"
    assert not list((tmp_path / "other").rglob("*.crt"))
    mine.unlink()
    assert len(Pki.init(tmp_path / "other").entries()) == 16


CHANGES = {
    "renew": lambda pki: pki.renew("shop"),
    "revoke": lambda pki: pki.revoke("shop"),
    "rollover": lambda pki: pki.rollover(root_curve="brainpoolP384r1", sub_ca_curve="brainpoolP256r1"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_cut_at_any_file_is_completed_by_the_next_command(tmp_path, monkeypatch, change):
    write = register.write_atomically
    for allowed in itertools.count():
        pki = Pki.init(tmp_path / str(allowed), parties=False)
        pki.issue("emt", "shop")
        before, written = pki.entries(), itertools.count()

        def write_until_full(*arguments, written=written, allowed=allowed, **options):
            if next(written) == allowed:
                raise StorageError("the disk is full")
            write(*arguments, **options)

        with monkeypatch.context() as patch:
            patch.setattr(register, "write_atomically", write_until_full)
            try:
                CHANGES[change](pki)
                break
            except StorageError:
                pass
        assert assert_whole(pki.folder) != before
    assert allowed > 0


KILLED_INIT = """
import os, signal, sys
from smgwkit.pki import Pki
from smgwkit.pki.ca import register
owner = register.Register if sys.argv[2] == "add" else register
real, calls = getattr(owner, sys.argv[2]), []
def die_on_fifth_call(*arguments, **options):
    calls.append(1)
    if len(calls) == 5:
        os.kill(os.getpid(), signal.SIGKILL)
    real(*arguments, **options)
setattr(owner, sys.argv[2], die_on_fifth_call)
Pki.init(sys.argv[1])
"""


@pytest.mark.parametrize("step", ["add", "write_atomically"])
def test_a_killed_init_leaves_nothing_or_everything(tmp_path, step):
    assert subprocess.run([sys.executable, "-c", KILLED_INIT, tmp_path, step]).returncode == -9
    if step == "add":
        with pytest.raises(InputError, match="holds no PKI"):
            Pki.open(tmp_path)
        Pki.init(tmp_path)
    assert len(assert_whole(tmp_path)) == 16


WORKER = """
import sys
from smgwkit.pki import Pki
pki = Pki.open(sys.argv[1])
print(flush=True)
input()
for _ in range(5):
    pki.revoke(pki.issue("emt", "same"))
"""


def test_processes_at_once_lose_nothing(tmp_path):
    Pki.init(tmp_path, parties=False)
    command = [sys.executable, "-c", WORKER, tmp_path]
    workers = [subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) for _ in range(3)]
    for worker in workers:
        worker.stdout.readline()
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(lambda worker: worker.communicate(b"\n"), workers))
    assert [worker.returncode for worker in workers] == [0, 0, 0]
    assert [entry.sequence for entry in assert_whole(tmp_path) if entry.revoked_at] == list(range(1, 16))


def test_of_two_inits_at_once_one_wins(tmp_path):
    with ThreadPoolExecutor(2) as threads:
        attempts = [threads.submit(Pki.init, tmp_path, parties=False) for _ in range(2)]
    assert {type(attempt.exception()) for attempt in attempts} == {InputError, type(None)}
    assert len(assert_whole(tmp_path)) == 2


def test_a_batch_is_all_or_nothing(tmp_path):
    pki = Pki.init(tmp_path, parties=False)
    before = contents(tmp_path)
    with pytest.raises(InputError), pki.batch():
        pki.revoke(pki.issue("emt", "fine"))
        pki.issue("emt", "")
    assert contents(tmp_path).keys() == before.keys()
    assert len(assert_whole(tmp_path)) == 2


def test_no_private_key_stays_in_the_database(tmp_path):
    Pki.init(tmp_path)
    assert b"PRIVATE KEY" not in (tmp_path / "pki.db").read_bytes()


def test_a_newer_or_damaged_register_is_named(tmp_path):
    Pki.init(tmp_path, parties=False)
    with closing(sqlite3.connect(tmp_path / "pki.db")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(StorageError, match="format version 2"):
        Pki.open(tmp_path)
    (tmp_path / "pki.db").write_bytes(b"no database" * 100)
    with pytest.raises(StorageError, match=r"pki\.db"):
        Pki.open(tmp_path)


def test_a_swapped_ca_key_signs_nothing(tmp_path):
    Pki.init(tmp_path, parties=False)
    (tmp_path / "ca/sub-ca-1.key").write_bytes((tmp_path / "ca/root-1.key").read_bytes())
    with pytest.raises(InputError, match="not the key of"):
        Pki.open(tmp_path).issue("emt", "a")
