"""For every file: solve it tile by tile, and write its outputs. Start at `solving`."""
