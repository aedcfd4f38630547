"""What the programs share for I/O: tunnel ends, MQTT, the clock, storage and web plumbing."""

__all__: list[str] = []
