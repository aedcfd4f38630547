"""Writing files so that a kill or a power cut leaves the old content or the new, and noticing that one has changed."""

import os
import secrets
from pathlib import Path

from .errors import StorageError


def write_atomically(path: Path, content: bytes | str, *, private: bool = False) -> None:
    """Replace `path` in one step, creating its folder. A private file has mode 0600 from its first byte."""
    require_writable(path)
    data = content.encode() if isinstance(content, str) else content
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666)
        try:
            with open(descriptor, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(descriptor)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        sync_folder(path.parent)
    except OSError as error:
        raise StorageError(f"{path}: cannot be written: {error.strerror}") from error


def require_writable(path: Path) -> None:
    """Refuse a place where no file can be put. Commands ask before any long work."""
    if os.path.isdir(path):
        raise StorageError(f"{path}: cannot be written: this is a folder, not a file")
    nearest = next((folder for folder in path.parents if os.path.lexists(folder)), path.parent)
    if not os.path.isdir(nearest):
        raise StorageError(f"{path}: cannot be written: {nearest} is not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise StorageError(f"{path}: cannot be written: no permission to write in {nearest.absolute()}")


def append_private(path: Path, content: bytes) -> None:
    """Add to a log that only its owner may read, in one write."""
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), "ab") as file:
            file.write(content)
    except OSError as error:
        raise StorageError(f"{path}: cannot be written: {error.strerror}") from error


def sync_folder(folder: Path) -> None:
    """Make a rename inside `folder` durable."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def stamp_of(path: Path | None) -> tuple[int, int, int, int] | None:
    """A value that changes when the file is rewritten or replaced. Take it before reading the file."""
    if path is None:
        return None
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
