"""The stages of a run: survey, screen, learn, apply, write. Start at `run`."""
