"""Learn: a sample of the run gives the instrument. Start at `choice`."""
