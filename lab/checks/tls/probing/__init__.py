"""Finding out what a device takes, with messages made for the purpose."""
