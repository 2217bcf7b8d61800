"""Visibilities, read in pieces and weighted by their noise. Start at `visibilities`."""
