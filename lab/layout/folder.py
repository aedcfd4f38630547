"""A lab's folder. It keeps its ports and secrets from run to run, and never loses a file that someone has edited."""

import hashlib
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, cast

from filelock import FileLock, Timeout
from pydantic import Field

from ...base.address import Address
from ...base.config import ConfigModel, load_config
from ...base.documents.reading import dump_yaml
from ...base.errors import InputError, StorageError
from ...base.files import write_atomically
from ...link.ports import free_address, is_free

MANIFEST = "lab.json"
_HEADER = "# Written by the lab at each start. To change it, copy it to another name.\n"


class _Memory(ConfigModel):
    version: Literal[1] = 1
    addresses: dict[str, Address] = Field(default_factory=dict[str, Address])
    secrets: dict[str, str] = Field(default_factory=dict[str, str])
    digests: dict[str, str] = Field(default_factory=dict[str, str])


class LabFolder:
    """Holds the folder's lock until `close`."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.kept: list[Path] = []
        self._memory_path = self.path / "state" / "lab-memory.json"
        self._lock = FileLock(self.path / "state" / "lock", timeout=0, thread_local=False)
        try:
            self._memory_path.parent.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except Timeout:
            raise InputError(f"{path}: a lab is running in this folder already") from None
        except OSError as error:
            raise StorageError(f"{path}: cannot hold a lab: {error.strerror}") from error
        try:
            self._memory = load_config(self._memory_path, _Memory) if self._memory_path.exists() else _Memory()
        except BaseException:
            self._lock.release()
            raise
        self._withdraw_manifest()

    def address(self, purpose: str, host: str = "127.0.0.1", *, ours: bool = True) -> Address:
        """The port of the last run if it can be had, so that users' own configs stay right."""
        former = self._memory.addresses.get(purpose)
        if not (former and former.host == host and (not ours or is_free(former))):
            self._memory.addresses[purpose] = Address(host, free_address(host if ours else "127.0.0.1").port)
        return self._memory.addresses[purpose]

    def secret(self, purpose: str) -> str:
        return self._memory.secrets.setdefault(purpose, secrets.token_urlsafe(15))

    def write(self, path: Path, text: str) -> None:
        name = path.relative_to(self.path).as_posix()
        ours = self._memory.digests.get(name), _digest(text.encode())
        try:
            if path.exists() and _digest(path.read_bytes()) not in ours:
                self.kept.append(path.rename(path.with_name(f"{path.name}.{secrets.token_hex(3)}.kept")))
        except OSError as error:
            raise StorageError(f"{path}: cannot be replaced: {error.strerror}") from error
        write_atomically(path, text, private=path.name != MANIFEST)
        self._memory.digests[name] = _digest(text.encode())

    def write_config(self, path: Path, data: Mapping[str, Any]) -> None:
        self.write(path, _HEADER + dump_yaml(self.spelled({"version": 1, **data}, path.parent)))

    def spelled(self, value: Any, beside: Path) -> Any:
        """Plain data for a file in `beside`. Paths inside the lab become relative, so the folder can be moved."""
        if isinstance(value, Mapping):
            return {key: self.spelled(each, beside) for key, each in cast(Mapping[str, Any], value).items()}
        if isinstance(value, list | tuple):
            return [self.spelled(each, beside) for each in cast(list[Any], value)]
        if isinstance(value, Path):
            if not value.absolute().is_relative_to(self.path):
                return str(value.absolute())
            return "../" * len(beside.relative_to(self.path).parts) + value.relative_to(self.path).as_posix()
        return str(value) if isinstance(value, Address | str) else value

    def remember(self) -> None:
        write_atomically(self._memory_path, self._memory.model_dump_json(), private=True)

    def close(self) -> None:
        self._withdraw_manifest()
        self._lock.release()

    def _withdraw_manifest(self) -> None:
        """lab.json says that the lab is ready, so none may stand while it is not."""
        if MANIFEST in self._memory.digests:
            (self.path / MANIFEST).unlink(missing_ok=True)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
