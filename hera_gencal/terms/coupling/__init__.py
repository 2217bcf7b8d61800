"""Mutual coupling. Start at `model`."""
