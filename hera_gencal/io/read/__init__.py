"""Inputs: visibilities, seeds, exclusions and fiducial beams. One file for each."""
