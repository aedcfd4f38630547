"""The gateway administrator (GWA)."""

__all__: list[str] = []
