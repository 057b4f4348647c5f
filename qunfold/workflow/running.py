"""Running an analysis: all stages, or one."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, nullcontext
from dataclasses import dataclass
from pathlib import Path

from qunfold.core.errors import check_choice, collecting_warnings, located
from qunfold.core.files import Location, output_path
from qunfold.core.tasks import cluster
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.config.dependencies import input_files
from qunfold.workflow.config.loading import load_config
from qunfold.workflow.folder.lock import locked
from qunfold.workflow.folder.outputs import Outputs
from qunfold.workflow.report.findings import Findings
from qunfold.workflow.stages.fill import fill
from qunfold.workflow.stages.unfold_inputs import unfold_stage

STAGES = ("fill", "unfold", "report")


@dataclass(frozen=True)
class Outcome:
    """What was found, unless only the inputs were filled, and every warning of the run."""

    findings: Findings | None
    warnings: list[str]
    report: Path | None = None


def run_stages(
    location: Location,
    output: Location | None,
    only: str | None,
    parallel: tuple[int | None, str | None],
    overrides: Mapping[str, object] | None,
    say: Callable[[str], None],
) -> Outcome:
    """Run the stages, as the only run in their folder."""
    if only is not None:
        check_choice("stage", only, STAGES)
    config, path = load_config(location, overrides)
    name = config.name or path.stem
    folder = output_path(Path("histograms", name) if output is None else output)
    if parallel == (None, None) and config.parallel:
        parallel = config.parallel.workers, config.parallel.scheduler
    with locked(folder), collecting_warnings() as raised, ExitStack() as stack:
        inputs = input_files(config, path.parent, must_exist=False)
        outputs = Outputs(folder, [path, *inputs.values()])
        has_report = only in (None, "report")
        if has_report:
            from qunfold.workflow.report.page import report
            from qunfold.workflow.report.processes import Drawers

            drawers = stack.enter_context(closing(Drawers(config.plots.processes)))
        if only is None:
            for target in ("unfolded.root", "report.html"):
                outputs.check(target)
            if not (folder / "figures").exists():
                drawers.prepare()
        if only != "report":
            _compute(config, path, outputs, only, parallel, say)
        if only == "fill":
            return Outcome(None, raised)
        findings = Findings.read(config, folder)
        if has_report:
            drawn, planned = report(findings, outputs, name, drawers)
            kept = f" ({planned - drawn} of {planned} figures were unchanged)" * (drawn < planned)
            say(f"Wrote {folder / 'report.html'} and {folder / 'figures'}{kept}")
    # Stored warnings name their unfoldings, and come first.
    stored = findings.warnings
    others = [note for note in raised if not any(own.endswith(note) for own in stored)]
    return Outcome(findings, stored + others, None if only == "unfold" else folder / "report.html")


def _compute(
    config: Config,
    path: Path,
    outputs: Outputs,
    only: str | None,
    parallel: tuple[int | None, str | None],
    say: Callable[[str], None],
) -> None:
    is_serial, (workers, scheduler) = parallel == (None, None), parallel
    with nullcontext() if is_serial else cluster(workers, scheduler=scheduler) as executor:
        if only != "unfold":
            with located(path):
                wrote = fill(config, path.parent, outputs, executor)
            done = "Wrote" if wrote else "The inputs are unchanged: reusing"
            say(f"{done} {outputs.folder / 'inputs.root'}")
        if only != "fill":
            unfold_stage(config, outputs, executor, path.parent if only == "unfold" else None)
            say(f"Wrote {outputs.folder / 'unfolded.root'}")
