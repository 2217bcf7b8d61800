"""Pointing, offset and width, with their error bars. Start at `readout`."""
