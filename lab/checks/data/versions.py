"""The TLS versions in which a device holds a tunnel."""

from ..examining.examiner import Examiner
from ..scripted.trials import Changes, in_each_version, version_of


async def each_version(examiner: Examiner) -> dict[str, Changes]:
    """The change of stance for each of them, the device's own choice first."""
    found = sorted(await in_each_version(examiner), key=lambda each: each[1] is not examiner.first)
    return {version_of(control): changes for changes, control in found if control.held_open}
