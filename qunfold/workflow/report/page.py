"""The report stage: figures, and one HTML page that holds everything."""

import base64
import json
from collections import defaultdict
from importlib import resources

import jinja2

from qunfold.core.progress import step
from qunfold.workflow.folder.outputs import Outputs
from qunfold.workflow.report import tables, verdict
from qunfold.workflow.report.drawing import write_figures
from qunfold.workflow.report.figures import sketches
from qunfold.workflow.report.findings import Findings
from qunfold.workflow.report.paragraph import paragraphs

_REPORT_ROWS = 64


def _context(findings: Findings) -> dict[str, object]:
    meta, response = findings.meta, findings.inputs.response()
    known = (result._checks.condition_number for result in findings.unfoldings.values())
    return {
        "findings": findings,
        "inputs": tables.inputs(findings),
        "response": response._described,
        "condition": next(filter(None, known), None) or response._model.condition_number,
        "overview": tables.overview(findings),
        "expectations": tables.expectations(findings),
        "outside": tables.outside(findings),
        "series": tables.series(findings, _REPORT_ROWS, _REPORT_ROWS),
        "numbers": {
            name: tables.numbers(findings, name, _REPORT_ROWS) for name in findings.results
        },
        "leading_bins": tables.leading_bins(findings),
        "flip_rates": tables.flip_rates(findings),
        "readout_models": tables.readout_models(findings),
        "story": verdict.story(findings),
        "headline": verdict.headline(findings, len(findings.warnings)),
        "is_doubtful": verdict.is_doubtful(findings),
        "is_wide": any(
            not result._bins.is_fully_covered for result in findings.unfoldings.values()
        ),
        "budget": tables.budget(findings),
        "paragraphs": paragraphs(findings),
        "bounds": {
            part.prefix + name: tables.bounds(part, name)
            for part in findings.spectra
            for name, result in part.unfoldings.items()
            if result._find_bounds
        },
        "pulls": tables.pulls(findings),
        "choices": tables.choices(findings),
        "fits": tables.fits(findings),
        "comparisons": tables.comparisons(findings),
        "experiments": tables.experiments(findings),
        "reviews": tables.reviews(findings),
        "digests": tables.digests(findings),
        "versions": ", ".join(f"{name} {version}" for name, version in meta["versions"].items()),
        "config": json.dumps(meta["config_given"], indent=2, ensure_ascii=False),
    }


@step("Report")
def report(findings: Findings, outputs: Outputs, name: str) -> tuple[int, int]:
    """Write figures/ and report.html. Returns how many figures had to be drawn, of how many."""
    outputs.check("report.html")
    planned, figures = list(sketches(findings)), defaultdict(list)
    looks = [(sketch, part.config.plots) for part, sketch in planned]
    pictures, drawn = write_figures(looks, outputs)
    lead = next((sketch for _, sketch in planned if sketch.may_lead), None)
    for (_, sketch), png in zip(planned, pictures, strict=True):
        figures["lead" if sketch is lead else sketch.section].append(
            (sketch.caption, base64.b64encode(png).decode())
        )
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
    return drawn, len(planned)
