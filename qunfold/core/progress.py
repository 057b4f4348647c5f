"""One line that says what a long step is doing, on a terminal or in Jupyter.

A thread draws it, so that its clock runs also during one long product of matrices.
"""

from __future__ import annotations

import os
import shutil
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

# The seconds before the line appears, and between its updates.
_DELAY, _TICK = 1.0, 0.5


class _Line(threading.Thread):
    """`labels` are the steps and loops that are under way, the outermost first."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.labels: list[list[str]] = []
        self.is_done, self._lock, self._width = threading.Event(), threading.Lock(), 0

    def run(self) -> None:
        begun, pause = time.monotonic(), _DELAY
        while not self.is_done.wait(pause):
            text = " > ".join(dict.fromkeys(label for (label,) in self.labels.copy()))
            self.show(f"[{time.monotonic() - begun:.0f} s] {text}")
            pause = _TICK

    def show(self, text: str) -> None:
        text = "" if self.is_done.is_set() else text[: shutil.get_terminal_size().columns - 1]
        with self._lock:
            if text or self._width:
                print(f"\r{text:{self._width}}\r", end="", file=sys.stderr, flush=True)
            self._width = len(text)


class _Current(threading.local):
    line: _Line | None = None


_current = _Current()


def _is_watched() -> bool:
    if os.environ.get("QUNFOLD_PROGRESS", "").lower() in ("0", "false", "no", "off"):
        return False
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    return (is_terminal or is_notebook) and threading.current_thread() is threading.main_thread()


@contextmanager
def step(label: str, advice: str = "") -> Iterator[None]:
    """Work that may take long. Running out of memory in it gains `advice` as a note."""
    outer = _current.line
    line = _current.line = outer or (_Line() if _is_watched() else None)
    before = line.labels if line else []
    if line:
        line.labels = [*before, [label]]
        if outer is None:
            line.start()
    try:
        yield
    except MemoryError as error:
        if advice and not getattr(error, "__notes__", None):
            error.add_note(advice)
        raise
    finally:
        _current.line = outer
        if line:
            line.labels = before
            if outer is None:
                line.is_done.set()
                line.show("")


def track(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """The same items, counted in the line of the step that they belong to."""
    line, count = _current.line, [f"{label} 0/{total}"]
    if line is None:
        yield from items
        return
    line.labels = [*line.labels, count]
    try:
        for done, item in enumerate(items, 1):
            yield item
            count[0] = f"{label} {done}/{total}"
    finally:
        line.labels = [other for other in line.labels if other is not count]


def say(message: str) -> None:
    """Print to standard error, above the line."""
    import click

    if _current.line:
        _current.line.show("")
    click.echo(message, err=True)
