"""Drawing a run's figures into files. Only those whose contents would change are drawn again."""

from __future__ import annotations

import hashlib
import pickle
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qunfold import plot
from qunfold.core.errors import collecting_warnings, warn
from qunfold.core.progress import track
from qunfold.plot.styling import figure_of
from qunfold.workflow.config.unfolding_sections import PlotsConfig
from qunfold.workflow.folder.outputs import Outputs

# This packs a plot in half the time of the default level, into a slightly larger file.
_PNG: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}}
# Where the page's pictures are kept if PNG is not among the formats.
_PREVIEWS = ".previews"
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


@cache
def _code() -> bytes:
    """Stands for the programs that draw."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    versions = f"{version('matplotlib')} {version('mplhep')}".encode()
    return hashlib.sha256(versions + b"".join(path.read_bytes() for path in sources)).digest()


def _fingerprint(sketch: Sketch, plots: PlotsConfig) -> str:
    """Equal pickles mean equal figures. The converse may fail, which costs only time."""
    look = plots.model_dump_json(exclude={"processes", "formats"})
    settings = {key: mpl.rcParams[key] for key in mpl.rcParams if key != "backend"}
    shown = pickle.dumps(sketch.draw)
    return hashlib.sha256(_code() + f"{look} {settings}".encode() + shown).hexdigest()


def _paths(sketch: Sketch, plots: PlotsConfig) -> dict[str, str]:
    """By format. The page needs a PNG, whether or not the user does."""
    return {
        suffix: f"{'figures' if suffix in plots.formats else _PREVIEWS}/{sketch.name}.{suffix}"
        for suffix in ("png", *plots.formats)
    }


def _draw(sketch: Sketch, plots: PlotsConfig, outputs: Outputs, fingerprint: str) -> None:
    with (
        plot.style(plots.style, names=plots.names),
        warnings.catch_warnings(),
        collecting_warnings() as raised,
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = sketch.drawn(plots)
        _lay_out(figure)
        for suffix, path in _paths(sketch, plots).items():
            # A figure that warns is drawn each time, so that it warns each time.
            with outputs.writing(path, "" if raised else fingerprint) as scratch:
                figure.savefig(scratch, format=suffix, **(_PNG if suffix == "png" else {}))
    warn(raised)


def _lay_out(figure: Figure) -> None:
    """Place the axes for good, so that all formats are alike and none draws the figure twice."""
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
        with mpl.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
            figure.set_layout_engine(None)


def write_figures(
    sketches: Sequence[tuple[Sketch, PlotsConfig]], outputs: Outputs
) -> tuple[list[bytes], int]:
    """Bring the files up to date. Returns each figure's PNG, and how many had to be drawn."""
    outdated = []
    for sketch, plots in sketches:
        paths, fingerprint = _paths(sketch, plots).values(), _fingerprint(sketch, plots)
        if not all(outputs.keeps(path, fingerprint) for path in paths):
            for path in paths:
                outputs.check(path)
            outdated.append((sketch, plots, fingerprint))
    for sketch, plots, fingerprint in track(outdated, len(outdated), "Figures"):
        _draw(sketch, plots, outputs, fingerprint)
    outputs.remove_stale("figures/", f"{_PREVIEWS}/")
    pictures = (outputs.folder / _paths(sketch, plots)["png"] for sketch, plots in sketches)
    return [path.read_bytes() for path in pictures], len(outdated)
