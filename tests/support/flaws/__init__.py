"""For each subject: flaws, the peers that get them, and every check that must then fail."""

from . import offers, sessions, socks

SUBJECTS = (socks, offers, sessions)


def _names(table):
    return {name for subject in SUBJECTS for name in getattr(subject, table, ())}


NEVER_TESTED = _names("NEVER_TESTED")
# With those that need an option, or something that the plain sound peer does not do.
UNTESTED = NEVER_TESTED | _names("NEEDS_MORE")
STOCK_FAILURES = _names("STOCK_FAILURES")
PROVED_ELSEWHERE = _names("PROVED_ELSEWHERE")
