"""Wired M-Bus (EN 13757-2 and -3): frames, the records inside them, and the grid-state telegram."""
