"""Simulated observations as plain arrays, with their truth. `io.write` stores them."""
