"""A full disk, as this process sees it."""

from contextlib import contextmanager

import pytest


@contextmanager
def full_disk():
    """Every write to a file fails in the kernel. Print nothing meanwhile: pytest captures output in a file."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
