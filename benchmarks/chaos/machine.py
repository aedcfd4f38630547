"""What the chaos run takes from Linux: disks that can be filled, and counts of what a process holds."""

import asyncio
import ctypes
import errno
import gc
import os
import resource
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

_CLONE_NEWNS, _MS_REC, _MS_PRIVATE, _MNT_DETACH = 0x20000, 0x4000, 0x40000, 2
_libc = ctypes.CDLL(None, use_errno=True)


class Disks:
    """A small tmpfs for each state folder, where mounting is allowed. No other process sees them."""

    def __init__(self, *, mounting):
        self.are_mounted = (
            mounting
            and _libc.unshare(_CLONE_NEWNS) == 0
            and _libc.mount(b"none", b"/", None, ctypes.c_ulong(_MS_REC | _MS_PRIVATE), None) == 0
        )
        self._folders = []

    def provide(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        if self.are_mounted:
            if _libc.mount(b"chaos", bytes(folder), b"tmpfs", ctypes.c_ulong(0), b"size=32m,mode=700"):
                raise OSError(ctypes.get_errno(), f"cannot mount a tmpfs on {folder}")
            self._folders.append(folder)

    def close(self):
        for folder in self._folders:
            _libc.umount2(bytes(folder), _MNT_DETACH)


@contextmanager
def filled(folder):
    """The folder's tmpfs has no block left. Yields a call that takes up whatever has become free since."""
    ballast = folder / "ballast"

    def top_up():
        with ballast.open("ab", buffering=0) as file:
            try:
                while True:
                    file.write(bytes(1 << 20))
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise

    top_up()
    try:
        yield top_up
    finally:
        ballast.unlink()


def limit_files(pid, *, full):
    """With a file size limit of 0, every write of that process fails: to its token too."""
    hard = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (0 if full else hard, hard))


class Holdings(NamedTuple):
    tasks: int
    descriptors: int
    python_blocks: int
    resident_kib: int

    @classmethod
    def now(cls):
        gc.collect()
        getattr(_libc, "malloc_trim", lambda _: None)(0)
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        descriptors = len(os.listdir("/proc/self/fd"))
        return cls(
            len(asyncio.all_tasks()), descriptors, sys.getallocatedblocks(), pages * resource.getpagesize() >> 10
        )


def allowed_growth(*, new_certificates):
    """Plans and prices differ from day to day. A new certificate enters the PKI, and each program's bounded caches."""
    return Holdings(tasks=0, descriptors=0, python_blocks=10_000 + 1000 * new_certificates, resident_kib=16_384)


def growth(samples):
    """From the highest of the first third to the lowest of the last, so that only a lasting rise counts."""
    third = max(1, len(samples) // 3)
    return Holdings(*(min(series[-third:]) - max(series[:third]) for series in zip(*samples, strict=True)))
