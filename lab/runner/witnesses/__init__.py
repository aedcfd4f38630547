"""The evidence of a site's power: the meter of the lab's wallbox, or what the user's own EMS reports."""
