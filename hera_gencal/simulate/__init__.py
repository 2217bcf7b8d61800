"""Simulated observations as plain arrays, with their truth. `io.simulated` writes them to files."""
