"""The active external market participant (aEMP)."""

__all__: list[str] = []
