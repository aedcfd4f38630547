"""The energy manager (EMS) in the house."""

__all__: list[str] = []
