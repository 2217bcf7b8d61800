"""Held-out scores, and the decision of what to use. Start at `decision`."""
