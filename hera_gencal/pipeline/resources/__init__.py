"""Memory, tiles, threads, workers, and the work kept for `--resume`."""
