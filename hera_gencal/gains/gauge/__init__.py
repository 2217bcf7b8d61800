"""The gain patterns that a beam model leaves free, and what holds them. Start at `gauge`."""
