"""Warnings about the inputs: data that may be something else, and bins that mean nothing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qunfold.core.errors import Doubt
from qunfold.core.plausibility import doubts_of, poisson_notes
from qunfold.core.spectrum import Spectrum
from qunfold.methods.base import Method
from qunfold.methods.ibu import IBU, clipping_note
from qunfold.methods.problem import Problem
from qunfold.readout.counts import Counts, are_probabilities
from qunfold.readout.keys import may_be_decimal
from qunfold.readout.twirling import dispersion_notes, few_masks_notes
from qunfold.readout.vendor_results import looks_like_numbered_shots
from qunfold.response.measured import Measured
from qunfold.response.response import Response


def is_without_shots(measured: Measured) -> bool:
    """Whether these are probabilities, which do not say how many entries lie behind them."""
    return measured.total < 2 and are_probabilities(measured.values) and _is_unweighted(measured)


def doubts_about(measured: Measured, response: Response, *, has_errors: bool = False) -> list[str]:
    """Warnings about data that may be something other than they are taken for."""
    notes, values = list(measured.notes) if isinstance(measured, Counts) else [], measured.values
    before = len(notes)
    if is_without_shots(measured) and not has_errors:
        notes.append(
            Doubt(
                "no_shots",
                "The data look like probabilities, and their shots are unknown. The errors are "
                "those of one shot, and an automatic choice is that for a million. Multiply by "
                "the shots, or give `shots` to read_measured.",
            )
        )
    elif abs(measured.total - 100) < 0.01 and (values % 1).any() and _is_unweighted(measured):
        notes.append(
            Doubt(
                "no_shots",
                "The data are fractions that add up to 100, and are taken as 100 entries. If "
                "they are percentages, give the counts.",
            )
        )
    notes += entries_notes(measured, "The measured histogram", has_errors or len(notes) > before)
    if isinstance(measured, Counts):
        if measured.is_twirled and _is_asymmetric(response):
            notes.append(
                Doubt(
                    "twirl_mismatch",
                    "The shots were twirled or symmetrised, so each qubit flipped both ways at the "
                    "mean of its two rates, and the response's rates differ. Calibrate in the same "
                    "way, or give Response.from_qubits the mean rates.",
                )
            )
        if measured.is_unflipped and (response._is_flipped or response._twirl is not None):
            notes.append(
                Doubt(
                    "twirl_mismatch",
                    "The calibration was twirled or symmetrised, and the shots were not, so the "
                    "correction is wrong. Take both on the same Device.",
                )
            )
        if response._check and response._check.is_untested_at(response._readout, values.max()):
            notes.append(
                Doubt(
                    "untested_model",
                    "The data are more precise than the calibration, so crosstalk that it cannot "
                    "see may matter, and the automatic model leaves that out. Twirl the readout, "
                    "calibrate with more shots, or state a model such as 'full'.",
                )
            )
        notes += few_masks_notes(measured.by_mask)
        if may_be_decimal(list(measured.written)):
            notes.append(
                Doubt(
                    "ambiguous_input",
                    "Keys such as '10' are taken as bit strings without their leading zeros. If "
                    "they are decimal numbers, as IonQ's are, make them integers, or write them "
                    "as '0xa'.",
                )
            )
    elif (
        response._measured.width and measured.is_bare and looks_like_numbered_shots(values.ravel())
    ):
        notes.append(
            Doubt(
                "ambiguous_input",
                "The array is taken as the counts of all states, but looks like one number a "
                "shot. If it is, count them first, with collections.Counter.",
            )
        )
    return notes


def entries_notes(measured: Measured, what: str, has_errors: bool = False) -> list[str]:
    """Warnings about data or a background whose contents may not be entries."""
    if isinstance(measured, Counts):
        return [] if has_errors else poisson_notes(measured.values, what)
    return doubts_of(measured, what, has_errors=has_errors)


def _is_unweighted(measured: Measured) -> bool:
    return isinstance(measured, Counts) or measured.is_unweighted


def variance_notes(spectrum: Spectrum, what: str, consequence: str) -> list[str]:
    """A warning about bins that are filled and have no variance."""
    if spectrum.has_all_variances:
        return []
    return [
        Doubt(
            "missing_variances",
            f"{what} has no variance in the filled bins "
            f"{spectrum.binning.name_bins(spectrum.lacks_variance)}, {consequence}. In ROOT, "
            "SetBinContent after Sumw2 needs SetBinError too.",
            spectrum.lacks_variance,
        )
    ]


def _is_asymmetric(response: Response) -> bool:
    if response._flip_rates is None:
        return False
    up, down, noise = response._flip_rates.T
    # `noise` is one over the root of all shots, and half of them give each rate.
    return bool((abs(up - down) > 1e-4 + 4 * noise * np.sqrt(2 * (up + down))).any())


def response_and_data_warnings(
    response: Response, measured: Measured, has_errors: bool
) -> list[str]:
    """All that the two bring with them, before they are put on the same bins."""
    of_data = doubts_about(measured, response, has_errors=has_errors)
    of_data += dispersion_notes(getattr(measured, "by_mask", None))
    return [*response.warnings, *of_data, *dispersion_notes(response._twirl)]


def bin_warnings(problem: Problem, method: Method) -> list[str]:
    """What in the data and the response makes some bins meaningless."""
    data, response, notes = problem.data, problem.with_fakes_bin.response, list[str]()
    if method.fits_counts:
        # A fit of the counts minds neither a low count nor a bin of nothing but background.
        is_unexplained = problem.expected(np.ones(problem.binning.size)) <= 0
        data = replace(data, values=problem.measured.values.clip(0) * is_unexplained)
    if len(response.unreached) and data.values[response.unreached].max() > 0:
        is_lost = np.isin(np.arange(len(data.values)), response.unreached) & (data.values > 0)
        notes.append(
            Doubt(
                "unreached_bins",
                f"The response cannot reach the measured bins {data.binning.name_bins(is_lost)}, "
                f"so their {data.values[is_lost].sum():.4g} entries have no true bin to go to. "
                "Merge bins, or fill the response with more events.",
                is_lost,
            )
        )
    if not response.efficiency.all():
        dead = response.efficiency[: problem.binning.size] == 0
        notes.append(
            Doubt(
                "unmeasured_bins",
                f"The true bins {problem.binning.name_bins(dead)} are never measured. They are "
                "given as 0, which says nothing of them. Leave them out, with `rebin`.",
                dead,
            )
        )
    if not method.fits_counts:
        entry = min(problem.measured.mean_weight, 1.0)
        notes += _negative_data_notes(data, entry, is_clipped=isinstance(method, IBU))
    return notes


def _negative_data_notes(data: Spectrum, entry: float, *, is_clipped: bool) -> list[str]:
    """A warning if more was subtracted than was measured, by one entry or more in all."""
    negative = data.values < 0
    if -data.values[negative].sum() < entry or not negative.any():
        return []
    named = data.binning.name_bins(negative)
    text = f"The data, less backgrounds and fakes, are negative in bins {named}. "
    advice = clipping_note(data.values) if is_clipped else "Check what is subtracted there."
    return [Doubt("negative_data", text + advice, negative)]
