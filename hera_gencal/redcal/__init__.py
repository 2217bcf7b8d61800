"""Ordinary redundant calibration: seeds, the snapshot solver and group means."""
