"""Inputs: visibilities, seeds, exclusions, fiducial beams and sky models."""
