"""A night as HERA sees it, and how much each calibration of it leaks. Start at `__main__`."""
