"""Gateway profiles: models, the validator and vendor dialects."""

__all__: list[str] = []
