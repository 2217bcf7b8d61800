"""The steps of `read.fiducial`: a beam's `pattern` at any angle, then its `field` on our grid."""
