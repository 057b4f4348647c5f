"""Warnings about single bins of the data, the response and the result."""

import numpy as np

from qunfold.core.arrays import Array
from qunfold.histograms.binning import Binning
from qunfold.methods.base import Problem


def input_notes(problem: Problem) -> list[str]:
    """What in the data and the response makes some bins meaningless."""
    data, response, notes = problem.data, problem.response, []
    if data.values.min() < 0:
        notes.append(
            "The data, less backgrounds and fakes, are negative in bins "
            f"{data.binning.name_bins(data.values < 0)}."
        )
    if len(response.unreached) and data.values[response.unreached].max() > 0:
        stranded = np.isin(np.arange(len(data.values)), response.unreached) & (data.values > 0)
        notes.append(
            f"The response cannot reach the measured bins {data.binning.name_bins(stranded)}, so "
            f"their {data.values[stranded].sum():.4g} entries have no true bin to go to. "
            "Merge bins, or fill the response with more events."
        )
    if not response.efficiency.all():
        dead = response.efficiency[: problem.binning.size] == 0
        notes.append(
            f"The true bins {problem.binning.name_bins(dead)} are never measured. They are given "
            "as 0 +- 0, which says nothing of them."
        )
    return notes


def negative_notes(values: Array, binning: Binning) -> list[str]:
    """A warning about negative bins, beyond rounding."""
    if values.min() >= 0 or not (negative := values < -1e-12 * np.abs(values).max()).any():
        return []
    return [
        f"The result is negative in bins {binning.name_bins(negative)}. Nothing was clipped; "
        "IBU and Ignis stay non-negative."
    ]
