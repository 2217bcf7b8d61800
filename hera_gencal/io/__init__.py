"""Files in and out. Only this package knows pyuvdata and hera_cal."""
