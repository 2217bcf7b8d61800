"""Reflections in the cables, which smoothing takes out of the gains."""
