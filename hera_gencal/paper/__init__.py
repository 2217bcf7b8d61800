"""The paper's own solver, for `--solver paper`. Start at `paper`."""
