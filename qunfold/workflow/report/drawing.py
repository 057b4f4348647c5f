"""Turning one sketch into the bytes of its files."""

import io
import warnings
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl

from qunfold import plot
from qunfold.core.errors import collecting_warnings
from qunfold.plot.finishing import finish, pin_labels
from qunfold.plot.fonts import sharing_font_subsets
from qunfold.workflow.config.output_sections import PlotsConfig
from qunfold.workflow.report.sketch import Sketch

# This packs a plot in half the time of the default level, into a slightly larger file.
_PNG: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}}


@dataclass(frozen=True)
class Drawing:
    """A figure in each format, with PNG always among them, and the warnings that it gave."""

    files: dict[str, bytes]
    warnings: list[str]


@dataclass(frozen=True)
class Order:
    """All that a figure depends on. `settings` are the user's own for matplotlib."""

    sketch: Sketch
    plots: PlotsConfig
    settings: dict[Any, Any]

    @property
    def formats(self) -> list[str]:
        """The page needs a PNG, whether or not the user does."""
        return list(dict.fromkeys(["png", *self.plots.formats]))

    def draw(self) -> Drawing:
        """Make the figure."""
        files = {}
        with (
            mpl.rc_context(self.settings),
            plot.style(self.plots.style, names=self.plots.names),
            sharing_font_subsets(),
            warnings.catch_warnings(),
            collecting_warnings() as raised,
        ):
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            figure = self.sketch.drawn(self.plots)
            finish(figure)
            for suffix in self.formats:
                options = _PNG if suffix == "png" else {}
                figure.savefig(buffer := io.BytesIO(), format=suffix, **options)
                files[suffix] = buffer.getvalue()
                pin_labels(figure)
        return Drawing(files, raised)


def warm_up() -> None:
    """Load the fonts, the parser of mathematics and the writers, which every figure needs."""
    with plot.style():
        figure, ax = plot.figure(size=(4, 4))
        ax.set(xticks=[], yticks=[], title="$x^2$ x")
        for suffix in ("png", "pdf"):
            figure.savefig(io.BytesIO(), format=suffix)


def user_settings() -> dict[Any, Any]:
    """Where matplotlib's settings differ from its defaults. The backend plays no part."""
    return {
        key: mpl.rcParams[key]
        for key in mpl.rcParams
        if key != "backend" and mpl.rcParams[key] != mpl.rcParamsDefault[key]
    }
