"""The fit of the mutual coupling and the receivers, from redundancy alone. Start at `fit`."""
