"""Pseudo-experiments: bias, pulls and coverage for a truth that is known."""
