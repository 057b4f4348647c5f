"""Readying a finished figure to be saved in several formats, without work being done twice."""

from functools import lru_cache

import matplotlib as mpl
from matplotlib.axis import XAxis, YAxis
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from qunfold.plot.minor_ticks import joining_minor_ticks


@lru_cache(maxsize=8)
def _renderer(width: int, height: int, dpi: float, fonts: str) -> RendererAgg:
    return RendererAgg(width, height, dpi)  # type: ignore[no-untyped-call]


class _SharingCanvas(FigureCanvasAgg):
    """A renderer remembers the text that it has measured, so figures of one size share theirs."""

    def __init__(self, figure: Figure) -> None:
        super().__init__(figure)
        self._fonts = repr(mpl.rcParams.find_all(r"^(font|mathtext|text)\."))

    def get_renderer(self) -> RendererAgg:
        size = self.get_width_height(physical=True)
        self.renderer = shared = _renderer(*size, self.figure.dpi, self._fonts)
        return shared


def _plain_numbers(axis: XAxis | YAxis) -> None:
    """Mathematics is slow to set, and numbers need it only for a common power of ten."""
    formatter = axis.get_major_formatter()
    if isinstance(formatter, ScalarFormatter):
        formatter.set_locs(list(axis.get_majorticklocs()))
        if not formatter.get_offset():
            formatter.set_useMathText(False)


def _lay_out(figure: Figure) -> None:
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
        with mpl.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
            figure.set_layout_engine(None)


def finish(figure: Figure) -> None:
    """Place the axes for good. Else each format would do that anew, and draw the figure twice."""
    if mpl.rcParams["savefig.dpi"] != "figure":
        figure.set_dpi(mpl.rcParams["savefig.dpi"])
    _SharingCanvas(figure)
    for ax in figure.axes:
        _plain_numbers(ax.xaxis)
        _plain_numbers(ax.yaxis)
    with joining_minor_ticks(figure):
        _lay_out(figure)


def pin_labels(figure: Figure) -> None:
    """Keep the axis titles where a first format put them. Else each measures all ticks again."""
    for ax in figure.axes:
        for axis in (ax.xaxis, ax.yaxis):
            to_axes = axis.label.get_transform() + ax.transAxes.inverted()
            axis.set_label_coords(*to_axes.transform(axis.label.get_position()))
