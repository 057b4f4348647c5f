"""Minor ticks that are joined look like matplotlib's own."""

from contextlib import nullcontext

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from qunfold import plot
from qunfold.core.styles import STYLES
from qunfold.plot.minor_ticks import joining_minor_ticks


def picture(style, arrange, is_joined):
    """The pixels of a figure, and how many artists were added to its first axes."""
    with plot.style(style):
        figure, ax = plot.figure(size=(6, 5))
        ax.plot([1, 37], [0.2, 900])
        ax.minorticks_on()
        arrange(ax)
        canvas, lines = FigureCanvasAgg(figure), len(ax.lines)
        with joining_minor_ticks(figure) if is_joined else nullcontext():
            figure.get_layout_engine().execute(figure)
        canvas.draw()
    return np.array(canvas.buffer_rgba()).astype(int), len(ax.lines) - lines


ARRANGEMENTS = {
    "logarithmic": lambda ax: ax.set(yscale="log", xscale="log", xlim=(2, 9)),
    "inverted": lambda ax: ax.invert_xaxis(),
    "gridded": lambda ax: ax.grid(which="minor", axis="y"),
    "outward": lambda ax: ax.tick_params(which="both", direction="out", color="red", top=False),
    "twinned": lambda ax: ax.twinx().plot([1, 2], [5, 6]),
    "hidden": lambda ax: ax.set_axis_off(),
    "with a colour bar": lambda ax: ax.figure.colorbar(ax.pcolormesh(np.eye(3))),
}


@pytest.mark.parametrize("style", STYLES)
def test_in_every_style(style):
    (own, _), (joined, added) = (picture(style, id, flag) for flag in (False, True))
    assert added >= 2
    # Where translucent edges overlap, the order of drawing decides how one of 256 levels rounds.
    assert np.abs(joined - own).max() <= 1


@pytest.mark.parametrize("name", ARRANGEMENTS)
def test_on_every_kind_of_axis(name):
    own, joined = (picture("ROOT", ARRANGEMENTS[name], flag)[0] for flag in (False, True))
    np.testing.assert_array_equal(joined, own)
