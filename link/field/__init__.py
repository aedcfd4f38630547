"""The lines to meters, chargers and other devices in the house."""
