"""Gains and sky of one block of snapshots, which both stages solve. Start at `snapshot`."""
