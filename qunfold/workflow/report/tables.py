"""A run's tables, for the terminal and the page. Each has its header first.

A last row of one cell is a note below the table.
"""

import re
from collections.abc import Callable
from functools import wraps
from typing import TypeAlias

import numpy as np

from qunfold.core.arrays import Array, divide, root
from qunfold.core.text import rounded, with_error, with_errors
from qunfold.io.inspection import describe
from qunfold.readout.keys import parse_keys
from qunfold.response.measured import on_strings
from qunfold.unfolding.expectations.values import Expectation, table_of, to_be_shown
from qunfold.unfolding.result.result import Result
from qunfold.unfolding.result.table import listed_bins, summarise
from qunfold.unfolding.review.verdicts import OUTCOMES
from qunfold.workflow.report.findings import Findings

Rows: TypeAlias = list[list[str]]

# Pseudo-experiments are averaged over the bins above this many entries, where errors are Gaussian.
_FILLED = 25
# A result of up to this many bins is shown whole, and of a larger one so many.
_WHOLE, _LEADING = 16, 8
# A bin's error rests on smoothness if its bounds are this many times as wide.
_WIDER = 2.0
_THE_REST = "All are in unfolded.root."


def _of_all_spectra(table: Callable[[Findings], Rows]) -> Callable[[Findings], Rows]:
    """For a table whose rows start with the name of an unfolding."""

    @wraps(table)
    def stacked(findings: Findings) -> Rows:
        parts = [(part.prefix, table(part)) for part in findings.spectra]
        rows = [
            [prefix + name, *cells]
            for prefix, table_rows in parts
            for name, *cells in table_rows[1:]
        ]
        return [parts[0][1][0], *rows]

    return stacked


def _mean_error(result: Result, errors: Array) -> float:
    """Of many qubits nearly all states are empty, so each string counts by its content."""
    if result._bins.is_fully_covered:
        return float(errors.mean())
    return float(np.average(errors, weights=np.abs(result.values)))


@_of_all_spectra
def overview(findings: Findings) -> Rows:
    """One row an unfolding."""
    if findings.config.blind:
        rows = [[name, repr(scan.method), scan.criterion] for name, scan in findings.scans.items()]
        return [["unfolding", "chosen", "by"], *rows]
    table = [["unfolding", "method", "total", "mean error", "fold against data"]]
    for name, result in findings.measurements.items():
        size = _mean_error(result, result.errors) if result.variances else 0.0
        error = rounded(size, size) if result.variances else ""
        fit = str(result._checks.fit or "")
        table.append([name, repr(result.method), rounded(result.values.sum(), size), error, fit])
    return table


def leading_bins(findings: Findings) -> Rows:
    """The first or largest bins of the first unfolding, beside the counts and the truth."""
    for name in findings.unfoldings:
        result = findings.shown(name)
        most = _WHOLE if len(result.values) <= _WHOLE else _LEADING
        (shown, cut), width = listed_bins(result, most), result._binning.width
        labels, values, *_ = summarise(result, most).columns.values()
        columns = {"state" if width else "bin": labels}
        if width:
            raw = findings.in_bins_of(name, findings.inputs.measured())
            counts = on_strings(raw, width, "The measurement").at(parse_keys(labels, width))
            columns["measured"] = [f"{count:.6g}" for count in counts]
        columns["unfolded"] = values
        if (truth := findings.curves(name).get("Truth")) is not None:
            truth = findings.at_shots_of(name, truth)
            true = result._bins.contents(truth, "The truth")[shown]
            errors = result.errors[shown] if result._budget else np.zeros(len(shown))
            columns["truth"] = list(map(rounded, true, errors))
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
        return [list(columns), *rows] + [[f"{cut} {_THE_REST}"]] * bool(cut)
    return []


def numbers(findings: Findings, name: str, most: int) -> Rows:
    """A result's bins, with the error from each source."""
    summary = summarise(findings.shown(name), most)
    return summary.rows() + [[f"{summary.cut} {_THE_REST}"]] * bool(summary.cut)


def bounds(findings: Findings, name: str) -> Rows:
    """A result's errors beside its bounds, bin by bin."""
    result = findings.results[name]
    (low, high), errors = result.bounds, result.errors
    ratios = divide(high - low, 2 * errors)
    columns = (
        result.labels,
        with_errors(result.values, errors),
        [
            f"{rounded(a, e)} to {rounded(b, e) if b < np.inf else '∞'}"
            for a, b, e in zip(low, high, errors, strict=True)
        ],
        [f"{ratio:.1f}" if ratio < 100 else "over 100" for ratio in ratios],
        ["yes" if ratio > _WIDER else "" for ratio in ratios],
    )
    header = ["bin", "value ± error", "bounds", "times as wide", "rests on smoothness"]
    # Of bit strings no smoothness is assumed.
    kept = slice(None if result._binning.width is None else -1)
    return [header[kept], *(list(row)[kept] for row in zip(*columns, strict=True))]


@_of_all_spectra
def comparisons(findings: Findings) -> Rows:
    """Each curve against the result, as it is and smeared, and against the data."""
    table = [["unfolding", "against", "unfolded", "smeared", "folded"]]
    for names, test in findings.tests.items():
        cells = (test.unfolded, test.smeared, test.folded)
        table.append([*names, *("" if cell is None else str(cell) for cell in cells)])
    return table


def expectations(findings: Findings) -> Rows:
    """The expectation values."""
    table = [["observable", "value", "from shots", "from calibration", "from variations"]]
    for stored in findings.meta["expectations"]:
        found = Expectation(
            stored["value"],
            stored["stat_error"],
            stored["response_error"],
            stored.get("systematic_error", 0.0),
        )
        parts = found.stat_error, found.response_error, found.systematic_error
        errors = (rounded(part, found.error) for part in parts)
        table.append([str(stored["observable"]), str(found), *errors])
    if not findings.config.more_measurements:
        return table
    names = [entry.get("measurement", "measured") for entry in findings.meta["expectations"]]
    return [[name, *row] for name, row in zip(["measurement", *names], table, strict=True)]


def outside(findings: Findings) -> Rows:
    """The share of each unfolding's true shots that lie outside the sector."""
    shares = {name: result._checks.outside for name, result in findings.measurements.items()}
    rows = [[name, with_error(*share)] for name, share in shares.items() if share]
    return [["unfolding", "share outside the sector"], *rows]


def series(findings: Findings, steps: int = 16, observables: int = 3) -> Rows:
    """The values of a series, with those that stand alone first."""
    found, section = findings.series, findings.config.series
    if found is None or section is None:
        return []
    families = sorted(findings.meta["families"], key=lambda family: family[2] is not None)
    ordered = to_be_shown(found, [label for _, labels, _ in families for label in labels])
    table = table_of(ordered, steps, observables, section.title.replace("$", ""))
    sizes = (steps, len(found.coordinate), "steps"), (observables, len(found.labels), "observables")
    cuts = [f"{most} of {size} {what}" for most, size, what in sizes if size > most]
    return table + [[f"These are the first {' and '.join(cuts)}. {_THE_REST}"]] * bool(cuts)


@_of_all_spectra
def experiments(findings: Findings) -> Rows:
    """The pseudo-experiments, averaged over the well filled bins."""
    table = [["unfolding", "experiments", "|bias| / spread", "pull mean", "pull width", "coverage"]]
    for name, study in findings.meta["experiments"].items():
        truth = np.array(study["truth"])
        filled = truth > (_FILLED if (truth > _FILLED).any() else 0)
        bias = np.abs(study["bias"])[filled].mean()
        spread, pull, width, coverage = (
            np.array(study[key])[filled].mean()
            for key in ("spread", "pull_mean", "pull_width", "coverage")
        )
        numbers = f"{bias / spread:.2f}", f"{pull:.2f}", f"{width:.2f}", f"{coverage:.0%}"
        table.append([name, str(study["count"]), *numbers])
    return table


def budget(findings: Findings) -> Rows:
    """Each source's mean error in each unfolding, and how it was propagated."""
    results = {
        part.prefix + name: part.shown(name)
        for part in findings.spectra
        for name, result in part.unfoldings.items()
        if result.variances
    }
    sources = dict.fromkeys(source for result in results.values() for source in result.variances)

    def cell(result: Result, source: str) -> str:
        if source not in result.variances:
            return ""
        how = f", {result.propagation[source]}" if source in result.propagation else ""
        return f"{_mean_error(result, root(result.variances[source])):.3g}{how}"

    if findings.series is not None:
        each = findings.series.covariances.items()
        rows = [
            [name, f"{root(np.diagonal(covariance)).mean():.3g}, exact"]
            for name, covariance in each
        ]
        return [["source", "series"], *rows]
    rows = [[source, *(cell(result, source) for result in results.values())] for source in sources]
    return [["source", *results], *rows]


@_of_all_spectra
def pulls(findings: Findings) -> Rows:
    """What each likelihood made of its nuisance parameters."""
    rows = [
        [name, source, f"{value:+.2f}", f"{error:.2f}"]
        for name, result in findings.unfoldings.items()
        for source, (value, error) in result.pulls.items()
    ]
    return [["unfolding", "nuisance parameter", "pull", "error after the fit"], *rows]


@_of_all_spectra
def choices(findings: Findings) -> Rows:
    """How each strength of regularisation was chosen."""
    table = [["unfolding", "chosen", "by", "scanned"]]
    for name, found in findings.scans.items():
        span = f"{found.strengths[0]:.3g} to {found.strengths[-1]:.3g}"
        table.append([name, repr(found.method), found.criterion, span])
    return table


@_of_all_spectra
def fits(findings: Findings) -> Rows:
    """The fold of each unfolding against the data."""
    tests = {name: result._checks.fit for name, result in findings.unfoldings.items()}
    rows = [[name, str(fit)] for name, fit in tests.items() if fit]
    return [["unfolding", "fold against data"], *rows]


@_of_all_spectra
def reviews(findings: Findings) -> Rows:
    """The verdict of each check."""
    rows = [
        [name, check.name.replace("_", " "), OUTCOMES[check.passed], check.verdict]
        for name, checks in findings.reviews.items()
        for check in checks
    ]
    return [["unfolding", "check", "outcome", "verdict"], *rows]


def flip_rates(findings: Findings) -> Rows:
    """Each qubit's rates, and the test of whether they depend on the other qubits."""
    if (fits := findings.universality) is None:
        return []

    def cells(values: Array, errors: Array) -> list[str]:
        return list(map(with_error, 100 * values, 100 * errors))

    each = zip(
        fits.qubits,
        fits.per_qubit.values,
        fits.per_qubit.errors,
        fits.conditional_fits,
        strict=True,
    )
    return [
        ["qubit", "P(1|0) [%]", "P(0|1) [%]", "the same for all states of the others?"],
        *([str(qubit), *cells(values, errors), str(fit)] for qubit, values, errors, fit in each),
        ["all", *cells(fits.shared.values, fits.shared.errors), ""],
        ["spread between qubits", *(f"{spread:.0%} of that" for spread in fits.qubit_spread), ""],
        [
            "between states of the others",
            *(f"{spread:.0%} of that" for spread in fits.state_spread),
            "",
        ],
    ]


def readout_models(findings: Findings) -> Rows:
    """Two simpler models of the readout, against the whole calibration."""
    if (fits := findings.universality) is None:
        return []
    return [
        ["model of the readout", "against the calibration"],
        ["two shared rates", str(fits.shared_fit)],
        ["two rates for each qubit", str(fits.per_qubit_fit)],
    ]


def inputs(findings: Findings) -> Rows:
    """What each input was taken for."""
    # The members of an ensemble are all alike, as are steps, and the first stands for them.
    listed = (
        key for key in findings.inputs.items if not re.search(r"/(member|step)_[1-9]\d*/", key)
    )
    rows = [[key, describe(findings.inputs.items[key])] for key in listed]
    return [["input", "what it is"], *rows]


def digests(findings: Findings) -> Rows:
    """The files that the results were made from."""
    meta = findings.meta
    rows = [[name, digest] for name, digest in meta["digests"].items()]
    return [["file", "SHA-256"], *rows, ["inputs.root", meta["inputs_digest"]]]
