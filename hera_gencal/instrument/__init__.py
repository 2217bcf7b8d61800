"""The instrument, and how it is learned. Start at `instrument`."""
