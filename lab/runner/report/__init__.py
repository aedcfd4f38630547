"""A run's results as text, JSON, JUnit XML and a page."""
