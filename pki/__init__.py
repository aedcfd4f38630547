"""A test PKI in the shape of the SM-PKI, certificate lint, key tokens and layered keys."""

__all__: list[str] = []
