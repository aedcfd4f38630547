"""How a check meets the examined device."""
