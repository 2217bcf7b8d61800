"""Smooth gains: reference curves, the phase slope and the gauges."""
