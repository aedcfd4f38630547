"""What every folder needs: errors, findings, and reading and writing files."""

__all__: list[str] = []
