"""Beam models. A new one is a `BeamModel` in a file of its own, listed in `catalogue`."""
