"""Means of observables through the exact inverse of a readout, with their joint covariance."""
