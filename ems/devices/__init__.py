"""Where limits go out: all that the EMS steers."""
