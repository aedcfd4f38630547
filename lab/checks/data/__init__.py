"""Checks of the data path: whether what is sent through a tunnel arrives intact."""
