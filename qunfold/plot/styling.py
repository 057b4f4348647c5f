"""Styles, labels, and what all figures share."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle, groupby
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib as mpl
import mplhep
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.container import Container
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import MaxNLocator, NullLocator

from qunfold.core.arrays import Array
from qunfold.core.errors import check_choice
from qunfold.core.files import Location, replacing
from qunfold.core.styles import STYLES
from qunfold.histograms.binning import Binning

# So many kets fit along an axis; of many qubits, figures show half as many leading strings.
MOST_KETS = 32
LEADING_STRINGS = 16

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
    "pdf.fonttype": 42,
    "axes.unicode_minus": True,
    "axes.formatter.limits": (-4, 7),
    "axes.formatter.useoffset": False,
}
_COLOURS = ("#1f5fbf", "#d62728", "#e08a00", "#7a21dd", "#1b8a5a", "#717581", "#a96b59")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<")
_DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))


@contextmanager
def style(name: str = "ROOT") -> Iterator[None]:
    """One of mplhep's styles, sized for a column, for the figures made and saved inside."""
    check_choice("style", name, STYLES)
    with mpl.rc_context():
        mplhep.style.use(name)
        sizes: Any = _SIZES
        mpl.rcParams.update(sizes)
        yield


def figure(
    rows: int = 1, columns: int = 1, *, ratio: bool = False, size: tuple[float, float] | None = None
) -> tuple[Figure, Any]:
    """A figure and its axes, outside pyplot. With `ratio`, a main panel above a small one."""
    made = Figure(layout="constrained", figsize=size)
    FigureCanvasAgg(made)  # mplhep measures text on the canvas
    if not ratio:
        return made, made.subplots(rows, columns)
    if size is None:
        made.set_figheight(1.2 * made.get_figheight())
    return made, made.subplots(2, 1, sharex=True, height_ratios=(3, 1))


def save(made: Figure, path: Location, formats: Sequence[str] = ("pdf", "png")) -> list[Path]:
    """Write a figure atomically as `path`.pdf and `path`.png."""
    targets = [Path(f"{path}.{suffix}") for suffix in formats]
    for target in targets:
        with replacing(target) as scratch:
            made.savefig(scratch)
    return targets


def as_text(text: str) -> str:
    """Users' text, safe to draw: only `$...$` that is valid mathematics stays mathematics."""
    if "$" not in text:
        return text
    outside = re.sub(r"\$[^$\s](?:[^$]*[^$\s])?\$(?!\d)", "", text)
    if "$" not in outside:
        try:
            MathTextParser("path").parse(text.replace("\n", " "))
        except (ValueError, RecursionError):
            pass
        else:
            return text
    return re.sub(r"(?<!\\)\$", r"\\$", text)


def label(ax: Axes, text: str = "", experiment: str = "", right: str = "") -> Axes:
    """The line above a plot: the experiment in bold, `text` in italics, and `right`."""
    size = mpl.rcParams["font.size"]
    room = 56 / max(len(experiment) * 1.3 + len(text) + len(right) + 2, 56)
    sizes = tuple(size * room * share for share in (1.1, 0.9, 0.8, 0.8))
    texts = {"exp": as_text(experiment), "text": as_text(text), "lumi": as_text(right)}
    mplhep.label.exp_text(**texts, loc=0, ax=ax, fontsize=sizes, scilocator_adjust=False)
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


def legend(ax: Axes, handles: Sequence[Handle], names: Sequence[str]) -> None:
    """A legend along the top, with room made for it above the data."""
    longest = max(map(len, names), default=1)
    columns = max(1, min(len(names), 4, 50 // (longest + 6)))
    rows = -(-len(names) // columns)
    ax.legend(handles, [as_text(name) for name in names], loc="upper center", ncols=columns)
    inches = ax.get_position().height * figure_of(ax).get_figheight()
    share = min((rows * 1.1 + 0.9) * mpl.rcParams["font.size"] / 72 / inches, 0.6)
    is_log = ax.get_yscale() == "log"
    low, high = np.log(ax.get_ylim()) if is_log else ax.get_ylim()
    top = low + (high - low) / (1 - share)
    ax.set_ylim(ax.get_ylim()[0], np.exp(top) if is_log else top)


def edges_of(binning: Binning) -> Array:
    """Where bins are drawn: on their own axis if they have just one, else at their index."""
    if len(binning.axes) != 1:
        return np.arange(binning.size + 1) - 0.5
    widths = binning.axes[0].widths(binning.flow)
    return np.asarray(
        binning.axes[0].edges[0] - binning.flow * widths[0] + np.append(0, np.cumsum(widths))
    )


def _ket(string: str) -> str:
    """A long string as its runs of equal bits if they are few, else as the end of its hex form."""
    if len(string) <= 12:
        return f"|{string}⟩"
    runs = [(digit, len(list(run))) for digit, run in groupby(string)]
    if len(runs) <= 5:
        return "$|" + r"\,".join(f"{d}^{{{n}}}" if n > 1 else d for d, n in runs) + r"\rangle$"
    digits = f"{int(string, 2):0{-(-len(string) // 4)}x}"
    return f"0x{digits}" if len(digits) <= 12 else f"0x{digits[:5]}…{digits[-5:]}"


def mark_bins(axis: XAxis | YAxis, binning: Binning, prefix: str = "") -> None:
    """Name an axis, and label its states as kets while they fit."""
    is_states = binning.width is not None
    name = "state" if is_states else "bin"
    if len(binning.axes) == 1:
        name = as_text(binning.axes[0].label or binning.axes[0].name or "x")
    elif binning.size <= MOST_KETS and (is_states or binning.categories):
        names = [binning.label(index) for index in range(binning.size)]
        size = mpl.rcParams["font.size"] * (0.8 if binning.size <= 16 else 0.58)
        is_upright = axis.axis_name == "y" or sum(map(len, names)) <= 24
        # DejaVu, which comes with matplotlib, has the bracket of a ket.
        axis.set_ticks(
            range(binning.size),
            [*map(_ket if is_states else as_text, names)],
            size=size,
            family=[*mpl.rcParams["font.family"], "DejaVu Sans"],
            rotation=0 if is_upright else 90,
        )
        axis.set_minor_locator(NullLocator())
        axis.set_tick_params(length=4)
    else:
        axis.set_major_locator(MaxNLocator(6, integer=True))
        name += " index"
    axis.set_label_text(
        f"{prefix} {name}".strip() if prefix or len(binning.axes) == 1 else name.capitalize()
    )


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
        others = (look for look in others if look["linestyle"] != "-")
    return [
        {"color": "black", "marker": "o", "linestyle": "-"} if name == "total" else next(others)
        for name in listed
    ]
