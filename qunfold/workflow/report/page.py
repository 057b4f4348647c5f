"""The report stage: figures, and one HTML page that holds everything."""

import base64
import io
import json
import warnings
from collections import defaultdict
from importlib import resources

import jinja2

from qunfold import plot
from qunfold.core.tasks import track
from qunfold.response.response import to_response
from qunfold.result.result import to_unfolded
from qunfold.result.table import summarise
from qunfold.workflow.folder.outputs import Outputs
from qunfold.workflow.report import tables
from qunfold.workflow.report.figures import sketches
from qunfold.workflow.report.findings import Findings
from qunfold.workflow.report.sketch import Sketch

_REPORT_ROWS = 64


def _render(sketch: Sketch, findings: Findings, outputs: Outputs) -> str:
    """Write a figure's files, and return its PNG as text."""
    plots, figure, png = findings.config.plots, sketch.drawn(findings.config.plots), io.BytesIO()
    figure.savefig(png, format="png")
    # The layout is worked out once, not again for each format.
    figure.set_layout_engine("none")
    for suffix in plots.formats:
        with outputs.writing(f"figures/{sketch.name}.{suffix}") as scratch:
            if suffix == "png":
                scratch.write_bytes(png.getvalue())
            else:
                figure.savefig(scratch)
    return base64.b64encode(png.getvalue()).decode()


def _context(findings: Findings) -> dict[str, object]:
    meta, response = findings.meta, to_response(findings.inputs.response())
    known = (to_unfolded(result).checks.condition_number for result in findings.unfoldings.values())
    return {
        "findings": findings,
        "inputs": tables.inputs(findings),
        "response": str(response),
        "condition": next(filter(None, known), None) or response.model.condition_number,
        "overview": tables.overview(findings),
        "expectations": tables.expectations(findings),
        "outside": tables.outside(findings),
        "series": tables.series(findings, _REPORT_ROWS, _REPORT_ROWS),
        "summaries": {
            name: summarise(to_unfolded(findings.shown(name)), _REPORT_ROWS)
            for name in findings.results
        },
        "budget": tables.budget(findings),
        "pulls": tables.pulls(findings),
        "choices": tables.choices(findings),
        "fits": tables.fits(findings),
        "comparisons": tables.comparisons(findings),
        "experiments": tables.experiments(findings),
        "digests": tables.digests(findings),
        "versions": ", ".join(f"{name} {version}" for name, version in meta["versions"].items()),
        "config": json.dumps(meta["config_given"], indent=2, ensure_ascii=False),
    }


def report(findings: Findings, outputs: Outputs, name: str) -> None:
    """Write figures/ and report.html."""
    planned, figures = list(sketches(findings)), defaultdict(list)
    outputs.check("report.html")
    for part, sketch in track(planned, len(planned), "Figures"):
        plots = part.config.plots
        with plot.style(plots.style, names=plots.names), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            figures[sketch.section].append((sketch.caption, _render(sketch, part, outputs)))
    source = (
        resources.files("qunfold.workflow.report").joinpath("report.html.jinja").read_text("utf-8")
    )
    template = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    ).from_string(source)
    page = template.render(
        title=findings.config.title or name, figures=figures, **_context(findings)
    )
    with outputs.writing("report.html") as scratch:
        scratch.write_text(page, encoding="utf-8")
    outputs.remove_stale("figures/")
