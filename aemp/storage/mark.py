"""An empty file beside the database, by which the aEMP sees that the database is not the one that it left.

The file is touched before each command is stored, and the database notes its times. No copy can have the same time of
change, so the two differ after a restore of either or both, a lost database, and a command that was not stored.
"""

import os
import time
from contextlib import suppress
from pathlib import Path


def read_mark(path: Path) -> str | None:
    with suppress(OSError):
        status = path.stat()
        return f"{status.st_mtime_ns} {status.st_ctime_ns}"
    return None


def renew_mark(path: Path) -> str | None:
    """It takes no room once the file exists, and a failure must not keep a command from being stored."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_CREAT | os.O_WRONLY, 0o600)
        try:
            os.utime(path, ns=(time.time_ns(), time.time_ns()))
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    return read_mark(path)
