"""From a failed check to a tested example that meets it."""

from pathlib import Path

from .examining.terms import Role
from .model import Check

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
"""In the repository and in the installed package alike."""


def recipe_for(check: Check, role: Role) -> str | None:
    """A sentence to print after the check's fix. A gateway has no recipe, nor has a check that cannot fail."""
    if role in Role.GATEWAY or not check.fix:
        return None
    if role is Role.SOCKS_CLS:
        return f"A tested HKS3 client in C: {EXAMPLES / 'hks3_client'}"
    return f"Tested set-ups for nine TLS stacks: {EXAMPLES / 'stacks' / 'README.md'}"
