"""Generalized redundant calibration: gains and per-antenna beams."""
