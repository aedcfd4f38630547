"""The figures of charging a car that the config, the planner and the drivers share."""

NOMINAL_VOLTS = 230
MIN_CURRENT_A = 6
ONE_PHASE_MIN_W = NOMINAL_VOLTS * MIN_CURRENT_A
THREE_PHASE_MIN_W = 3 * ONE_PHASE_MIN_W
