"""The certificate authority: what it issues, and what it remembers."""
