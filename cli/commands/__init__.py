"""One module for each command of `smgwkit`."""
