"""Lanes, sparse Cholesky, conjugate gradients, L-BFGS and threads. Start at `lanes`."""
