"""Each dish's own beam. Start at `selection`."""
