"""Simulated devices. Each speaks its real protocol on a real socket, so the real driver talks to it."""
