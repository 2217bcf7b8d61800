"""The stages of a run: read, seed, fit beams, solve gains, fix the gauge, write."""
