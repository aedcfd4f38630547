"""Where a limit is decided: which one holds, and who gets what share. No I/O, no clock."""
