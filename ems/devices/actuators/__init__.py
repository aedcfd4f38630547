"""Loads behind radio switching actuators."""
