"""The gateway's metering side: reading meters, evaluating, reporting, and the consumer interface."""
