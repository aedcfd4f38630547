"""Connections: channels, the two ends of a tunnel, and MQTT and HTTP on them."""
