"""Replay a price file: a car night after night, or a whole household day after day."""
