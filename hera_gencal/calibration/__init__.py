"""Apply: a file and the instrument give gains and corrected visibilities. Start at `binned`."""
