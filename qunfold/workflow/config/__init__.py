"""The config: its typed sections, and reading them from YAML."""
