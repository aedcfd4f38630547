"""Heat pumps, batteries, PV and appliances in the running EMS. What sets a kind apart is in `planning`."""
