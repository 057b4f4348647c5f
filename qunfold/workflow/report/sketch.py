"""A figure of the report that is still to be drawn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qunfold import plot
from qunfold.plot.styling import figure_of
from qunfold.workflow.config.output_sections import PlotsConfig

SQUARE = (10.5, 9.0)


@dataclass(frozen=True)
class Sketch:
    """A figure still to be drawn. `draw` returns its main axes, or one for each slice.

    `draw` can be pickled, and holds only what the figure shows: a figure is redrawn when that
    pickle changes.
    """

    section: str
    name: str
    caption: str
    draw: Callable[[], Axes | Sequence[Axes]]
    # The first figure for which this holds opens the report.
    may_lead: bool = False

    def drawn(self, plots: PlotsConfig) -> Figure:
        """The figure, with the experiment's label along its top."""
        drawn = self.draw()
        axes = [drawn] if isinstance(drawn, Axes) else drawn
        row = [ax for ax in axes if ax.get_position().y1 == axes[0].get_position().y1]
        plot.label(row[0], plots.label, plots.experiment, plots.right * (len(row) == 1))
        if len(row) > 1:
            plot.label(row[-1], right=plots.right)
        return figure_of(axes[0])


def on_new_axes(
    function: Callable[..., Axes], *arguments: object, size: tuple[float, float] | None = None
) -> Callable[[], Axes]:
    """A sketch's `draw` for a function that takes `ax`."""
    return partial(_on_new_axes, function, arguments, size)


def _on_new_axes(
    function: Callable[..., Axes], arguments: Sequence[object], size: tuple[float, float] | None
) -> Axes:
    return function(*arguments, ax=plot.figure(size=size)[1])
