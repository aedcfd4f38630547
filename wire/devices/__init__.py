"""The protocols of wallboxes and switching actuators."""
