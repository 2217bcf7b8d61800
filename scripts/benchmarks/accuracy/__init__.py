"""Accuracy against injected truth and held-out baselines."""
