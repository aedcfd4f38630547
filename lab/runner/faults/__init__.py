"""What a scenario can break."""
