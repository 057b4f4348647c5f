"""Expectation values and purities: unbiased means through the inverse, with nothing unfolded."""
