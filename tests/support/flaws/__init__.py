"""For each subject: flaws, the peers that get them, and every check that must then fail."""
