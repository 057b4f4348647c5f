"""The profile likelihood: its templates, its minimum, its intervals, and its workspace for pyhf."""
