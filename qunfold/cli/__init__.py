"""The command line: arguments in, exit codes out."""

from qunfold.cli.arguments import commands, main

__all__ = ["commands", "main"]
