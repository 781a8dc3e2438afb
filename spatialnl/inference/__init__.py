"""Likelihood pieces, covariances, tests and the bootstrap, as functions of arrays."""
