"""`compare`: a prediction folded, and its likelihood ratio against the data."""
