"""The default beam fit, which a map of the drifting sky orients. Start at `learning`."""
