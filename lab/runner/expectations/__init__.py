"""What a scenario expects, and how that is judged."""
