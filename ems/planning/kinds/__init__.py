"""One module for each kind of device that the planner knows."""
