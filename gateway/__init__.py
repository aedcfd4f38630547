"""A Smart Meter Gateway for tests. It is not a certified gateway."""

__all__: list[str] = []
