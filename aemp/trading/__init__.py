"""Relaying the sites' trades of quota."""
