"""Warnings about single bins of the data, the response and the result."""

from dataclasses import replace

import numpy as np

from qunfold.core.arrays import Array, root
from qunfold.core.doubts import Doubt
from qunfold.histograms.binning import Binning
from qunfold.histograms.spectrum import Spectrum
from qunfold.methods.ibu import clipping_note
from qunfold.methods.subtraction.dataset import Dataset


def input_notes(dataset: Dataset, *, subtracts: bool) -> list[str]:
    """What in the data and the response makes some bins meaningless."""
    problem = dataset.problem
    data, response, notes = problem.data, problem.response, list[str]()
    if not subtracts:
        # A fit of the counts minds neither a low count nor a bin of nothing but background.
        is_unexplained = dataset.expected(np.ones(dataset.binning.size)) <= 0
        data = replace(data, values=dataset.measured.values.clip(0) * is_unexplained)
    if len(response.unreached) and data.values[response.unreached].max() > 0:
        stranded = np.isin(np.arange(len(data.values)), response.unreached) & (data.values > 0)
        notes.append(
            Doubt(
                "unreached_bins",
                f"The response cannot reach the measured bins {data.binning.name_bins(stranded)}, "
                f"so their {data.values[stranded].sum():.4g} entries have no true bin to go to. "
                "Merge bins, or fill the response with more events.",
                stranded,
            )
        )
    if not response.efficiency.all():
        dead = response.efficiency[: problem.binning.size] == 0
        notes.append(
            Doubt(
                "unmeasured_bins",
                f"The true bins {problem.binning.name_bins(dead)} are never measured. They are "
                "given as 0, which says nothing of them. Leave them out, with Response.rebin.",
                dead,
            )
        )
    return notes


def negative_data_notes(data: Spectrum, entry: float, *, is_clipped: bool) -> list[str]:
    """A warning if more was subtracted than was measured, by one entry or more in all."""
    negative = data.values < 0
    if -data.values[negative].sum() < entry or not negative.any():
        return []
    named = data.binning.name_bins(negative)
    text = f"The data, less backgrounds and fakes, are negative in bins {named}. "
    advice = clipping_note(data.values) if is_clipped else "Check what is subtracted there."
    return [Doubt("negative_data", text + advice, negative)]


def negative_notes(values: Array, variances: list[Array], binning: Binning) -> list[str]:
    """A warning about negative bins that their errors do not explain."""
    if values.min() >= 0:
        return []
    allowed = significance_among(len(values)) * root(np.sum(variances, axis=0))
    negative = values < -np.maximum(allowed, 1e-12 * np.abs(values).max())
    if not negative.any():
        return []
    return [
        Doubt(
            "negative_result",
            f"The result is negative in bins {binning.name_bins(negative)}. Nothing was clipped; "
            "IBU and Ignis stay non-negative.",
            negative,
        )
    ]


def significance_among(bins: int) -> float:
    """The pull that one of so many bins passes by chance in one analysis out of a hundred."""
    from scipy.special import ndtri

    return float(-ndtri(0.01 / bins))


def flow_notes(binning: Binning, prediction: Array, reference: Array) -> list[str]:
    """A warning if a prediction lacks the flow bins that a result or a simulation fills."""
    if not binning.flow:
        return []
    is_flow = np.ones(binning.shape, dtype=bool)
    is_flow[(slice(1, -1),) * is_flow.ndim] = False
    is_flow = is_flow.ravel(order="F")
    if prediction[is_flow].any() or not prediction.any() or not reference[is_flow].any():
        return []
    return [
        Doubt(
            "empty_flow_bins",
            "The prediction is empty in all flow bins, which are tested like the others. If that "
            "is not meant, fill it with its flow bins.",
            is_flow,
        )
    ]
