"""Lattices, redundant groups and uv cells."""
