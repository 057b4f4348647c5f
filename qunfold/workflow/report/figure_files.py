"""The files of a run's figures. Only those whose contents would change are drawn again."""

import gc
import hashlib
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path

from qunfold.core.errors import warn
from qunfold.core.tasks import track
from qunfold.workflow.config.output_sections import PlotsConfig
from qunfold.workflow.folder.outputs import Outputs
from qunfold.workflow.report.drawing import Order, user_settings
from qunfold.workflow.report.processes import Drawers
from qunfold.workflow.report.sketch import Sketch

# Where the page's pictures are kept if PNG is not among the formats.
_PREVIEWS = ".previews"


@cache
def _code() -> bytes:
    """Stands for the programs that draw."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    versions = f"{version('matplotlib')} {version('mplhep')}".encode()
    return hashlib.sha256(versions + b"".join(path.read_bytes() for path in sources)).digest()


def _fingerprint(order: Order) -> str:
    """Equal pickles mean equal figures. The converse may fail, which costs only time."""
    look = order.plots.model_dump_json(exclude={"processes", "formats"}).encode()
    shown = pickle.dumps(order.sketch.draw)
    return hashlib.sha256(_code() + look + repr(order.settings).encode() + shown).hexdigest()


def _path(order: Order, suffix: str) -> str:
    folder = "figures" if suffix in order.plots.formats else _PREVIEWS
    return f"{folder}/{order.sketch.name}.{suffix}"


@contextmanager
def _old_objects_left_alone() -> Iterator[None]:
    """Figures are full of cycles, and each collection would search all of qiskit's objects too."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def write_figures(
    sketches: Sequence[tuple[Sketch, PlotsConfig]], outputs: Outputs, drawers: Drawers
) -> tuple[list[bytes], int]:
    """Bring the files up to date. Returns each figure's PNG, and how many had to be drawn."""
    settings, outdated = user_settings(), []
    orders = [Order(sketch, plots, settings) for sketch, plots in sketches]
    for order in orders:
        paths, mark = [_path(order, suffix) for suffix in order.formats], _fingerprint(order)
        if not all(outputs.keeps(path, mark) for path in paths):
            for path in paths:
                outputs.check(path)
            outdated.append((order, mark))
    drawings = drawers.draw([order for order, _ in outdated])
    with _old_objects_left_alone():
        for place, drawing in track(drawings, len(outdated), "Figures"):
            order, mark = outdated[place]
            warn(drawing.warnings)
            for suffix, content in drawing.files.items():
                # A figure that warns is drawn each time, so that it warns each time.
                made_from = "" if drawing.warnings else mark
                with outputs.writing(_path(order, suffix), made_from) as scratch:
                    scratch.write_bytes(content)
    outputs.remove_stale("figures/", f"{_PREVIEWS}/")
    return [(outputs.folder / _path(own, "png")).read_bytes() for own in orders], len(outdated)
