"""The link to an aEMP: limits and prices come in, and readings go out."""
