"""Running an analysis: all stages, or one."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from qunfold.core.errors import check_choice, collecting_warnings, located, warn
from qunfold.core.files import Location, output_path
from qunfold.core.parallel import cluster
from qunfold.core.progress import step
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.config.dependencies import input_files
from qunfold.workflow.config.loading import load_config
from qunfold.workflow.folder.outputs import Outputs, locked
from qunfold.workflow.report import tables, verdict
from qunfold.workflow.report.findings import Findings
from qunfold.workflow.stages.fill import fill
from qunfold.workflow.stages.unfold import unfold_stage
from qunfold.workflow.terminal import print_sentences, print_table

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
    with locked(folder), collecting_warnings() as raised:
        inputs = input_files(config, path.parent, must_exist=False)
        outputs = Outputs(folder, [path, *inputs.values()])
        if only is None:
            for target in ("unfolded.root", "report.html"):
                outputs.check(target)
        if only != "report":
            _compute(config, path, outputs, only, parallel, say)
        if only == "fill":
            return Outcome(None, raised)
        with step("Reading the results"):
            findings = Findings.read(config, folder)
        if only != "unfold":
            # Imported late, since it loads matplotlib.
            from qunfold.workflow.report.page import report

            drawn, planned = report(findings, outputs, name)
            kept = f" ({planned - drawn} of {planned} figures were unchanged)" * (drawn < planned)
            say(f"Wrote {folder / 'report.html'} and {folder / 'figures'}{kept}")
    # Stored warnings name their unfoldings, and come first.
    stored = findings.warnings
    others = [note for note in raised if not any(warning.endswith(note) for warning in stored)]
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


def print_outcome(outcome: Outcome) -> None:
    """The story of the run, and the tables that the config asked for. The report has the rest."""
    warn(outcome.warnings)
    if (findings := outcome.findings) is None:
        return
    print_sentences("", *verdict.story(findings))
    shown = [tables.leading_bins(findings), tables.series(findings)]
    if findings.config.blind or len(tables.overview(findings)) > 2:
        shown.append(tables.overview(findings))
    shown += [tables.expectations(findings), tables.outside(findings), tables.experiments(findings)]
    if any(part.config.predictions for part in findings.spectra):
        shown.append(tables.comparisons(findings))
    for table in [*shown, tables.reviews(findings)]:
        print_table(table, apart=True)
    where = [f"The report is {outcome.report}"] if outcome.report else []
    print_sentences("", verdict.headline(findings, len(outcome.warnings)), *where)
