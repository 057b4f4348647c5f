"""Bit strings that are too long to write along an axis, each as a strip of light and dark cells."""

from collections.abc import Sequence
from typing import cast

import matplotlib as mpl
import numpy as np
from matplotlib.axis import XAxis, YAxis
from matplotlib.collections import PolyCollection
from matplotlib.ticker import NullLocator
from matplotlib.transforms import (
    Affine2D,
    Affine2DBase,
    ScaledTranslation,
    blended_transform_factory,
)

# In units of the font size: the length of a strip, and its distance from the axis.
_LENGTH, _GAP = 5.5, 0.3
_HALF_WIDTH = 0.3


def mark_strips(axis: XAxis | YAxis, strings: Sequence[str]) -> None:
    """One strip a bin, with bit 0 next to the axis, so that it reads like the written string."""
    ax, size, width = axis.axes, mpl.rcParams["font.size"], len(strings[0])
    is_x = axis.axis_name == "x"
    # Points from the axes' corner, which keep their size when the layout changes the axes'.
    corner = ScaledTranslation(0, 0, cast(Affine2DBase, ax.transAxes))
    points = Affine2D().scale(1 / 72) + ax.figure.dpi_scale_trans + corner
    ends = -size * (_GAP + _LENGTH * np.arange(width + 1) / width)

    def cell(place: int, first: int, last: int) -> list[tuple[float, float]]:
        low, high = place - _HALF_WIDTH, place + _HALF_WIDTH
        box = [(low, ends[first]), (high, ends[first]), (high, ends[last]), (low, ends[last])]
        return box if is_x else [(out, along) for along, out in box]

    light = [cell(place, 0, width) for place in range(len(strings))]
    dark = [
        cell(place, bit, bit + 1)
        for place, string in enumerate(strings)
        for bit in range(width)
        if string[-1 - bit] == "1"
    ]
    mixed = blended_transform_factory(*(ax.transData, points)[:: 1 if is_x else -1])
    for cells, colour in ((light, "0.87"), (dark, "0.1")):
        drawn = PolyCollection(cells, color=colour, linewidth=0, transform=mixed, clip_on=False)
        drawn.set(in_layout=False, snap=True, antialiased=False)
        ax.add_collection(drawn, autolim=False)
    for bit, end, inwards in ((0, ends[0], "top"), (width - 1, ends[-1], "bottom")):
        # Across y, the numbers stand above the strips, clear of those across x.
        where = {"x": -_GAP * size, "y": end, "ha": "right", "va": inwards}
        if not is_x:
            ha = "right" if inwards == "top" else "left"
            where = {"x": end, "y": _GAP * size, "ha": ha, "va": "bottom"}
        ax.annotate(
            f"bit {bit}",
            (0, 0 if is_x else 1),
            (where["x"], where["y"]),
            "axes fraction",
            "offset points",
            ha=where["ha"],
            va=where["va"],
            size=0.58 * size,
        )
    axis.set_major_locator(NullLocator())
    axis.set_minor_locator(NullLocator())
    axis.labelpad = size * (_LENGTH + 2 * _GAP)
