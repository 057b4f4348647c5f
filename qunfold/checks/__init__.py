"""Tests of a result: chi-square, the fold against the data, and bins that mean nothing."""
