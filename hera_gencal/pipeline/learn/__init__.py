"""Once a run: screen the files, and learn the instrument from a sample. Start at `fitting`."""
