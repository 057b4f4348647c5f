"""A run in a few plain sentences, for the terminal and for the top of the report."""

from collections.abc import Iterator

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.chi_square import Chi2, chance_text
from qunfold.core.errors import listing
from qunfold.readout.counts import Counts
from qunfold.response.measured import Measured, on_bins, on_strings
from qunfold.unfolding.result.result import Result
from qunfold.workflow.report.findings import Findings

# Between these chances a test is in tension: two and three standard deviations.
_AGREES, _DISAGREES = 0.05, 0.003


def is_doubtful(findings: Findings) -> bool:
    """Whether the headline is anything but an all-clear."""
    return bool(findings.warnings) or _misses_truth(findings)


def _test_of_truth(findings: Findings, name: str) -> Chi2 | None:
    tests = findings.tests.get((name, "Truth"))
    test = None if tests is None else tests.unfolded
    return None if test is None or np.isnan(test.p_value) else test


def _misses_truth(findings: Findings) -> bool:
    """Like the story, this goes by the first unfolding."""
    tests = (_test_of_truth(findings, name) for name in list(findings.unfoldings)[:1])
    return any(test and test.p_value < _DISAGREES for test in tests)


def headline(findings: Findings, warnings: int) -> str:
    """Whether to trust the run."""
    if warnings:
        these = "the warning" if warnings == 1 else f"the {warnings} warnings"
        return f"Read {these} before you use this result."
    if findings.config.blind:
        return "This run is blind, and no check found a reason to doubt its set-up."
    if _misses_truth(findings):
        return "No check gave a warning, but the result disagrees with the truth that was given."
    if not all(result.variances for result in findings.unfoldings.values()):
        return "No check gave a warning, but most checks need the uncertainties that were left out."
    return "No check found a reason to doubt this result."


def story(findings: Findings) -> list[str]:
    """What was measured, what was done to it, and how the first result compares."""
    sentences = [_measurement(findings)]
    for name, result in list(findings.unfoldings.items())[:1]:
        others = len(findings.unfoldings) - 1
        chosen = ", a strength that the data chose" * findings.config.unfoldings[0].build().is_open
        first = f"The first of {others + 1} unfoldings, {name}, used" if others else ""
        sentences.append(f"{first or 'They were unfolded with'} {result.method!r}{chosen}.")
        if (fit := result._checks.fit) and not np.isnan(fit.p_value):
            sentences.append(f"Folded back, the result {_judged(fit, 'the data')}.")
        sentences += _against_truth(findings, name, result)
    return sentences + list(_of_calibration(findings))


def _measurement(findings: Findings) -> str:
    config, response = findings.config, findings.inputs.response()
    where = f" on {config.device.described}" if config.device else ""
    if findings.series is not None:
        steps, observables = findings.series.values.shape
        return (
            f"{_counted(observables, 'observable')} at {_counted(steps, 'step')} came from "
            f"{_counted(len(response.qubits), 'qubit')}{where}, corrected with one calibration."
        )
    measured, width = findings.inputs.measured(), response._measured.width
    if width is None:
        size = _counted(response._measured.size, "bin")
        if config.blind:
            return f"The data are a spectrum of {size}."
        # A histogram also holds flow bins, which may not be unfolded.
        entries = on_bins(measured, response._measured, "The data").values.sum()
        return f"The data are {entries:,.7g} entries in {size}."
    shots = measured.shots if isinstance(measured, Counts) else measured.values.sum()
    amount = f"{shots:,.0f} shots" if shots else "probabilities"
    return f"The data are {amount} of {_counted(width, 'qubit')}{where}."


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + "s" * (number != 1)


def _judged(test: Chi2, other: str) -> str:
    chance = test.p_value
    verb = (
        "agrees" if chance >= _AGREES else "is in tension" if chance >= _DISAGREES else "disagrees"
    )
    return f"{verb} with {other} ({chance_text(chance)})"


def _misplaced(counts: Array, true_shares: Array) -> float:
    """The total variation distance. The truth may have the rest of its shares in other strings."""
    elsewhere = max(1 - true_shares.sum(), 0.0)
    return float(np.abs(counts / counts.sum() - true_shares).sum() + elsewhere) / 2


def _against_truth(findings: Findings, name: str, result: Result) -> Iterator[str]:
    truth, width = findings.curves(name).get("Truth"), result._binning.width
    if truth is None:
        return
    if width is not None and findings.config.sector is None:
        raw: Measured = findings.in_bins_of(name, findings.inputs.measured())
        true = on_strings(truth, width, "The truth")
        read, total = on_strings(raw, width, "The measurement"), true.counts.sum()
        before = _misplaced(read.counts, true.at(read.bits) / total)
        after = _misplaced(result.values, result._bins.contents(truth, "The truth") / total)
        gain = (
            f", so the result is {before / after:.{int(before < 10 * after)}f} times closer"
            if before > 1.05 * after > 0
            else ""
        )
        yield (
            f"Compared with the truth, {100 * before:.1f} % of the shots are in the wrong state "
            f"as measured and {100 * after:.1f} % after unfolding{gain}."
        )
    if test := _test_of_truth(findings, name):
        yield f"Given its errors, the result {_judged(test, 'the truth')}."


def _of_calibration(findings: Findings) -> Iterator[str]:
    if (fits := findings.universality) is None:
        return
    if fits.shared_fit.p_value >= _DISAGREES:
        yield "Two shared rates of flips describe the calibration of all qubits."
    elif fits.per_qubit_fit.p_value >= _DISAGREES:
        yield "The qubits flip independently, but each at its own rates and not at shared rates."
    else:
        pairs = zip(fits.qubits, fits.conditional_fits, strict=True)
        tied = [qubit for qubit, fit in pairs if fit.p_value < _DISAGREES]
        whose = f": the rates of qubits {listing(tied)} depend on the others" * bool(tied)
        yield f"Neither shared rates nor independent flips describe the calibration{whose}."
