"""What a lab consists of, as its user describes it."""
