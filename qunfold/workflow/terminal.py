"""What the command prints: messages and tables."""

from __future__ import annotations

import shutil
import sys
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import click

from qunfold.core.errors import QunfoldWarning, collecting_warnings
from qunfold.core.progress import say

_LINE = 96


def print_sentences(*sentences: str) -> None:
    """Print each on a line of its own, or on several if it is long. Paths stay whole."""
    width = min(shutil.get_terminal_size((_LINE, 0)).columns, _LINE)
    for sentence in sentences:
        click.echo(textwrap.fill(sentence, width, break_long_words=False, break_on_hyphens=False))


def print_table(rows: Sequence[Sequence[str]], *, apart: bool = False) -> None:
    """Print a table whose header comes first, unless it has no rows. A lone cell is a note."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    if len(rows) <= 1:
        return
    table = Table(
        *(Column(Text(cell), overflow="fold") for cell in rows[0]),
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        show_edge=False,
    )
    for row in (row for row in rows[1:] if len(row) > 1):
        table.add_row(*map(Text, row))
    print_sentences(*[""] * apart)
    Console(width=None if sys.stdout.isatty() else 200).print(table)
    print_sentences(*(row[0] for row in rows if len(row) == 1))


@contextmanager
def warnings_at_the_end() -> Iterator[None]:
    """Print each warning once, below the output or above an error."""
    raised: list[str] = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", QunfoldWarning)
            with collecting_warnings() as raised:
                yield
    finally:
        for warning in raised:
            say(f"warning: {warning}")
