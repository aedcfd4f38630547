"""The household's page and JSON API."""
