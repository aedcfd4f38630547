"""Checks of what a device shows, and of what it was told to trust."""
