"""The beam file, in all its versions."""
