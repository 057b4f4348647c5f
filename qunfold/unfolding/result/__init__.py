"""The result of an unfolding: what it holds, what is derived from it, and how it prints."""
