"""Checks of an open TLS connection: its records, renegotiation and resumption."""
