"""Bytes to values and back, with no socket and no clock."""

__all__: list[str] = []
