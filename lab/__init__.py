"""The components put together: scenarios, faults, checks and device simulators."""

__all__: list[str] = []
