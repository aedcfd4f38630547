"""Shedding load when the grid frequency falls."""
