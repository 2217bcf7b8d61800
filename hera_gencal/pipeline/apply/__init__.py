"""`hera-gencal apply`: given gains and a stored instrument in, corrected visibilities out.

Start at `files`. `target` opens one file, `tiles` corrects a part of it, and `excess` then takes
out the modelled non-redundancy across the whole band.
"""
