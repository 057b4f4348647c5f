"""What `qunfold run` prints at its end."""

from qunfold.cli.terminal import print_sentences, print_table
from qunfold.core.errors import warn
from qunfold.workflow.report import tables, verdict
from qunfold.workflow.running import Outcome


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
    for table in shown:
        print_table(table, apart=True)
    where = [f"The report is {outcome.report}"] if outcome.report else []
    print_sentences("", verdict.headline(findings, len(outcome.warnings)), *where)
