"""Rough gains and dead antennas, from redundancy alone. Start at `firstcal`."""
