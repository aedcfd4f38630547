"""What the EMS keeps on disk."""
