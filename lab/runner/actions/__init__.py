"""What people and the world do in a scenario."""
