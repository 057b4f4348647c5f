"""Filling histograms and responses from TTrees and RNTuples, a chunk at a time."""
