"""The smgwkit command: parse arguments, call a component, print."""

__all__: list[str] = []
