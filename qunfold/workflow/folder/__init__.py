"""A run's folder: what may be replaced in it, and the inputs and counts that it keeps."""
