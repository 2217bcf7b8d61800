"""Beam models: each supplies a cell map, fiducial coefficients and priors."""
