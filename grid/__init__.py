"""Grid calculations."""

__all__: list[str] = []
