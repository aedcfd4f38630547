"""Experiments from the literature, repeated with our own components."""
