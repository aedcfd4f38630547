"""Runs control and planning in time, whenever something has changed."""
