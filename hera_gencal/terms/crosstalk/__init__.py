"""Crosstalk: an offset on each baseline, which lasts a night."""
