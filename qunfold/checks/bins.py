"""Warnings about single bins of the data, the response and the result."""

from dataclasses import replace

import numpy as np

from qunfold.core.arrays import Array, Indices, root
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


def negative_data_notes(data: Spectrum, *, is_clipped: bool) -> list[str]:
    """A warning about bins in which more was subtracted than was measured."""
    negative = data.values < 0
    if not negative.any():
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


def twin_notes(dataset: Dataset, twins: list[Indices]) -> list[str]:
    """Warnings about true bins between which the data cannot decide."""
    response, binning = dataset.response, dataset.binning
    groups = [np.isin(np.arange(binning.size), group) for group in twins[:3]]
    notes: list[str] = [
        Doubt(
            "unresolved_bins",
            f"The response cannot tell the true bins {binning.name_bins(group)} apart. Only their "
            "sum is measured, and their errors allow for any split. Merge them.",
            group,
        )
        for group in groups
    ]
    true = np.count_nonzero(response.efficiency)
    measured = response.shape[0] - len(response.unreached)
    if true > measured and not notes:
        notes.append(
            Doubt(
                "underdetermined",
                f"{measured} measured bins cannot fix {true} true bins, so part of the result is "
                "the prior, and its errors assume a smooth reweighting of it. Merge true bins.",
            )
        )
    return notes


def fakes_notes(dataset: Dataset, of_fakes: Array, errors: Array) -> list[str]:
    """A warning about bins in which the variance from the fakes' shape outweighs all others."""
    dominated = of_fakes > errors**2 / 2
    if not dataset.fakes.keeps_simulated_shape or not dominated.any():
        return []
    return [
        Doubt(
            "fakes_dominate",
            "The shape of the fakes dominates the error of bins "
            f"{dataset.binning.name_bins(dominated)}, because data and simulation differ in "
            "shape. If the fakes follow the data, as entries from beyond a threshold do, use "
            "fakes='purity'. If not, the errors are on the safe side.",
            dominated,
        )
    ]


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
