"""Noticing cheaply that files have changed."""

from pathlib import Path

Stamp = tuple[int, int, int, int] | None


def stamp_of(path: Path | None) -> Stamp:
    """A value that changes when the file is rewritten or replaced. Take it before reading the file."""
    if path is None:
        return None
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
