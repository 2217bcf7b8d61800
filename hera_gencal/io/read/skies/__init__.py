"""The steps of `read.sky`: `files` (with `text` and `votable`), then `spectra`, then `maps`."""
