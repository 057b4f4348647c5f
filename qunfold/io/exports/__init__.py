"""Results in formats that other programs read: one module for each."""
