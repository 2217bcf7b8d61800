"""The solver. It takes and returns arrays, and never sees a file."""
