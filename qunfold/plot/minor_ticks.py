"""Minor ticks as one line of markers for each side of an axis.

matplotlib makes five artists for every tick, and two ticks in three are minor ones. The picture is
the same either way, but these no longer follow the axis if it is zoomed.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from matplotlib.axis import XAxis, YAxis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter, NullLocator


def _has_bare_marks(axis: XAxis | YAxis) -> bool:
    """Whether its minor ticks are shown, and have neither labels nor a grid."""
    return (
        axis.axes.axison
        and axis.get_visible()
        and not isinstance(axis.get_minor_locator(), NullLocator)
        and isinstance(axis.get_minor_formatter(), NullFormatter)
        and not axis.get_minor_ticks(1)[0].gridline.get_visible()
    )


def _take_marks(axis: XAxis | YAxis) -> list[Line2D]:
    """Switch the minor ticks off, and return a copy of the mark on each side that had one."""
    tick, marks = axis.get_minor_ticks(1)[0], []
    for side in (tick.tick1line, tick.tick2line):
        if side.get_visible():
            mark = Line2D(side.get_xdata(), side.get_ydata())
            mark.update_from(side)
            mark.set(zorder=axis.get_zorder(), clip_on=False, in_layout=False)
            marks.append(mark)
    axis.set_tick_params("minor", tick1On=False, tick2On=False, label1On=False, label2On=False)
    return marks


def _repeat(mark: Line2D, axis: XAxis | YAxis) -> None:
    low, high = sorted(axis.get_view_interval())
    rounding = 1e-10 * (high - low)
    places = [at for at in axis.get_minorticklocs() if low - rounding <= at <= high + rounding]
    points = np.repeat(mark.get_xydata(), len(places), axis=0)
    points[:, int(isinstance(axis, YAxis))] = places
    mark.set_data(points.T)
    axis.axes.add_artist(mark)


@contextmanager
def joining_minor_ticks(figure: Figure) -> Iterator[None]:
    """Lay the figure out within this, since the number of ticks depends on an axis's length."""
    axes = [axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis) if _has_bare_marks(axis)]
    marks = [(mark, axis) for axis in axes for mark in _take_marks(axis)]
    yield
    for mark, axis in marks:
        _repeat(mark, axis)
