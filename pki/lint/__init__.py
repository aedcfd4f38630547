"""Checking anyone's certificates against the SM-PKI's rules or the HAN's, as fits each."""

from .rules import RULES
from .run import lint_certificates, lint_files

__all__ = ["RULES", "lint_certificates", "lint_files"]
