"""The two stages that compute: filling inputs.root, and unfolding it."""
