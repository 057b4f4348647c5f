"""Styles, labels, users' text made fit to draw, and what all figures share."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from itertools import cycle
from pathlib import Path
from types import MappingProxyType
from typing import Any, TypeAlias

import matplotlib as mpl
import mplhep
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.container import Container
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from qunfold.core.arrays import Array
from qunfold.core.errors import check_choice
from qunfold.core.files import Location, replacing
from qunfold.core.text import STYLES, to_latex
from qunfold.unfolding.result.table import in_words

# Keywords of matplotlib's drawing calls, and what those return for a legend.
Look: TypeAlias = dict[str, Any]
Handle: TypeAlias = Artist | Container

# The styles differ widely in size. At these, text is 8 pt when a figure is one column wide.
_SIZES = {
    "figure.figsize": (10.0, 8.0),
    "figure.autolayout": False,
    "figure.dpi": 100,
    "savefig.dpi": 110,
    "savefig.bbox": None,
    "font.size": 24,
    "axes.labelsize": "medium",
    "axes.titlesize": "small",
    "xtick.labelsize": "small",
    "ytick.labelsize": "small",
    "legend.fontsize": "small",
    "legend.frameon": False,
    "legend.borderpad": 0.3,
    "legend.labelspacing": 0.3,
    "legend.columnspacing": 1.0,
    "legend.handletextpad": 0.5,
    "legend.handlelength": 1.8,
    "legend.title_fontsize": "small",
    "lines.markersize": 8,
    "lines.linewidth": 2.2,
    "lines.markeredgewidth": 1.6,
    "errorbar.capsize": 0,
    # The styles' fonts have CFF outlines, which matplotlib would embed as if they were TrueType.
    "pdf.fonttype": 3,
    "axes.autolimit_mode": "data",
    "axes.unicode_minus": True,
    "axes.formatter.limits": (-4, 7),
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
}
_COLOURS = ("#1f5fbf", "#d62728", "#e08a00", "#7a21dd", "#1b8a5a", "#717581", "#a96b59")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<")
_DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))

# What the user calls the entries of legends, within `style`.
NAMES: ContextVar[Mapping[str, str]] = ContextVar("names", default=MappingProxyType({}))


def _is_news(record: logging.LogRecord) -> bool:
    """The styles' fonts lack the larger root signs, which matplotlib takes from another."""
    return "radical" not in record.getMessage()


@contextmanager
def style(name: str = "ROOT", *, names: Mapping[str, str] | None = None) -> Iterator[None]:
    """Use one of mplhep's styles, sized for a column, inside a `with` statement.

    Args:
        name: "ROOT", "CMS", "ATLAS", "LHCb2", "ALICE", "DUNE" or "plothist".
        names: what legends call a source, an unfolding or any other entry.
    """
    check_choice("style", name, STYLES)
    before, log = NAMES.set(dict(names or {})), logging.getLogger("matplotlib.mathtext")
    log.addFilter(_is_news)
    try:
        with mpl.rc_context():
            mplhep.style.use(name)
            sizes: Any = _SIZES
            mpl.rcParams.update(sizes)
            yield
    finally:
        NAMES.reset(before)
        log.removeFilter(_is_news)


def blank_figure(size: tuple[float, float] | None) -> Figure:
    """A figure outside pyplot, without axes."""
    made = Figure(layout="constrained", figsize=size)
    FigureCanvasAgg(made)  # text is measured on the canvas
    return made


def figure(
    rows: int = 1, columns: int = 1, *, ratio: bool = False, size: tuple[float, float] | None = None
) -> tuple[Figure, Any]:
    """Make a figure and its axes, outside pyplot.

    Args:
        rows, columns: of the grid of axes.
        ratio: make a main panel above a small one, in place of that grid.
        size: (width, height) in inches. Default: that of the style.

    Returns:
        `figure, ax`; or with `ratio`, `figure, (ax, ratio_ax)`.
    """
    made = blank_figure(size)
    if not ratio:
        return made, made.subplots(rows, columns)
    if size is None:
        made.set_figheight(1.2 * made.get_figheight())
    return made, made.subplots(2, 1, sharex=True, height_ratios=(3, 1))


def save(made: Figure, path: Location, formats: Sequence[str] = ("pdf", "png")) -> list[Path]:
    """Write a figure atomically, once in each format, and return the files' paths.

    Args:
        made: the figure.
        path: the name without an ending. "result" gives result.pdf and result.png.
        formats: the endings.
    """
    targets = [Path(f"{path}.{suffix}") for suffix in formats]
    for target in targets:
        with replacing(target) as scratch:
            made.savefig(scratch)
    return targets


def label(ax: Axes, text: str = "", experiment: str = "", right: str = "") -> Axes:
    """Write the line above a plot.

    Args:
        ax: the axes below that line.
        text: in italics, such as "Simulation".
        experiment: in bold, before the text.
        right: on the right, such as the luminosity.
    """
    size = mpl.rcParams["font.size"]
    shrink = 56 / max(len(experiment) * 1.3 + len(text) + len(right) + 2, 56)
    look: Look = {"textcoords": "offset points", "va": "baseline", "annotation_clip": False}
    size, lift = size * shrink, 0.35 * size
    # Each piece is anchored to the one before, so nothing is measured until the figure is drawn.
    first = ax.annotate(
        as_text(experiment),
        (0, 1),
        (0, lift),
        "axes fraction",
        size=1.1 * size,
        weight="bold",
        **look,
    )
    after = (first, "axes fraction") if experiment else "axes fraction"
    ax.annotate(
        as_text(text),
        (1 if experiment else 0, 1),
        (0.3 * size * bool(experiment), lift),
        after,
        size=0.9 * size,
        style="italic",
        **look,
    )
    ax.annotate(
        as_text(right), (1, 1), (0, lift), "axes fraction", size=0.8 * size, ha="right", **look
    )
    # The power of ten moves from under the label to above the tick labels.
    ax.yaxis.get_offset_text().set(horizontalalignment="right", x=-0.015)
    return ax


def given_or_current(ax: Axes | None) -> Axes:
    """The axes to draw on."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.gca()


def figure_of(ax: Axes) -> Figure:
    """The whole figure that the axes are in, also where they lie in a subfigure."""
    return ax.figure.figure


def looks() -> Iterator[Look]:
    """Colour, marker and dashes that change together, so that series differ without colour too."""
    for colour, marker, dashes in zip(cycle(_COLOURS), cycle(_MARKERS), cycle(_DASHES)):
        yield {"color": colour, "marker": marker, "linestyle": dashes}


def legend(
    ax: Axes, handles: Sequence[Handle], names: Sequence[str], *, may_zoom: bool = True
) -> None:
    """A legend along the top, with room made for it above the data; or else where there is room."""
    labels, whole = list(map(shown, names)), figure_of(ax)
    if not may_zoom:
        ax.legend(handles, labels, loc="best")
        return
    frame = ax.get_position().transformed(whole.transFigure)
    longest = max((len(re.sub(r"\\[a-z]+|[${}^_]", "", label)) for label in labels), default=1)
    for columns in range(max(1, min(len(labels), 4, 64 // (longest + 6))), 0, -1):
        size = ax.legend(handles, labels, loc="upper center", ncols=columns).get_window_extent()
        if size.width < 0.95 * frame.width:
            break
    # The layout is not final yet, and a marker reaches beyond its value.
    share = min(
        (1.1 * size.height + 0.7 * mpl.rcParams["font.size"] * whole.dpi / 72) / frame.height, 0.7
    )
    make_room(ax, share)


def make_room(ax: Axes, share: float) -> None:
    """Raise the top of the range, so that this share of the height is free."""
    is_log = ax.get_yscale() == "log"
    low, high = np.log(ax.get_ylim()) if is_log else ax.get_ylim()
    top = low + (high - low) / (1 - share)
    ax.set_ylim(ax.get_ylim()[0], np.exp(top) if is_log else top)


def steps(ax: Axes, edges: Array, curves: Mapping[str, Array]) -> list[Handle]:
    """One stepped line a curve; a total is drawn in black."""
    drawn: list[Handle] = []
    for (name, values), look in zip(curves.items(), line_looks(curves), strict=True):
        width = mpl.rcParams["lines.linewidth"] * (1.4 if name == "total" else 1.0)
        options = {"color": look["color"], "linestyle": look["linestyle"], "linewidth": width}
        drawn.append(ax.stairs(values, edges, baseline=None, **options))
    ax.set_xlim(edges[0], edges[-1])
    return drawn


def line_looks(names: Iterable[str]) -> list[Look]:
    """A look for each name; where there is a total, it alone is solid and black."""
    listed, others = list(names), looks()
    if "total" in listed:
        others = (look | {"linestyle": dashes} for look, dashes in zip(others, cycle(_DASHES[1:])))
    return [
        {"color": "black", "marker": "o", "linestyle": "-"} if name == "total" else next(others)
        for name in listed
    ]


@lru_cache(maxsize=1024)
def _is_mathematics(text: str) -> bool:
    if "$" in re.sub(r"\$[^$\s](?:[^$]*[^$\s])?\$(?!\d)", "", text):
        return False
    try:
        MathTextParser("path").parse(text.replace("\n", " "))
    except (ValueError, RecursionError):
        return False
    return True


def as_text(text: str) -> str:
    """Text that is safe to draw: only TLatex and `$...$` that are valid become mathematics."""
    converted = to_latex(text)
    if "$" not in converted or _is_mathematics(converted):
        return converted
    return re.sub(r"(?<!\\)\$", r"\\$", text)


def shown(name: str) -> str:
    """An entry of a legend."""
    return as_text(NAMES.get().get(name, name))


def spelt_out(identifier: str) -> str:
    """A source or an unfolding in words, unless the user has a name for it."""
    return identifier if identifier in NAMES.get() else in_words(identifier)
