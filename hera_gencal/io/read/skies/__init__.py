"""The steps of `read.sky`: `files` (tables through `columns`), then `spectra`, then `maps`."""
