"""A folder for the files of a run's lab."""

import os
import shutil
from collections.abc import Generator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

_MEMORY_FOLDER = "/dev/shm"
# A site's three databases each have a log of up to 4 MB. The rest is for its data.
_ROOM_PER_SITE_BYTES = 32 << 20
_SPARE_ROOM_BYTES = 512 << 20


@contextmanager
def throwaway_folder(sites: int, *, simulated: bool) -> Generator[Path]:
    """The programs sync each write, so a simulated night on a disk is mostly waiting. TMPDIR has the last word."""
    in_memory = simulated and not os.environ.get("TMPDIR") and _fits_in_memory(sites)
    with TemporaryDirectory(prefix="smgwkit-", dir=_MEMORY_FOLDER if in_memory else None) as folder:
        yield Path(folder)


def _fits_in_memory(sites: int) -> bool:
    with suppress(OSError):
        has_room = shutil.disk_usage(_MEMORY_FOLDER).free >= _SPARE_ROOM_BYTES + sites * _ROOM_PER_SITE_BYTES
        return has_room and os.access(_MEMORY_FOLDER, os.W_OK | os.X_OK)
    return False
