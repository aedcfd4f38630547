"""Checks of TLS and of certificates."""
