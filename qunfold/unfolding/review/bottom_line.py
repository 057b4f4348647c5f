"""The bottom-line test of Cousins, May and Sun, arXiv:1607.07038."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from qunfold.core.arrays import root
from qunfold.core.binning import Binning
from qunfold.core.chi_square import chi2
from qunfold.core.errors import collecting_warnings
from qunfold.core.text import with_distinct_names
from qunfold.uncertainty.ensemble_of_truths import find_ensemble
from qunfold.unfolding.arguments import pose
from qunfold.unfolding.review.study import Study
from qunfold.unfolding.review.verdicts import LEEWAY, Check
from qunfold.unfolding.unfold import as_call


def bottom_line(study: Study, blind: bool) -> Check:
    """Models must be no easier to tell from the data after unfolding than they are when folded."""
    ours = {"Simulation": study.simulated} | ({} if study.predictions else study.distorted)
    models = with_distinct_names(ours, study.predictions)
    ensemble, result = study.ensemble, study.result
    if blind:
        measured, options = study.as_arguments(study.expected(study.simulated))
        blinded = pose(as_call(measured, study.call["response"], result.method, options))[0]
        ensemble, result = find_ensemble(blinded), study.returned
    # Both sides take their errors at the data, so that only the unfolding differs.
    problem, data = ensemble.problem, ensemble.data
    noise = data.covariance_at(data.values.clip(0) + data.entry_weights * (data.values <= 0))
    covariance = noise + ensemble.fold_covariance + ensemble.inside_bins
    with collecting_warnings():
        folded = (chi2(data.values - problem.expected(m), covariance) for m in models.values())
        before = np.array([test.chi2 for test in folded])
        after = np.array([chi2(result.values - m, result.covariance).chi2 for m in models.values()])
    # The root of a chi-square fluctuates by 1, and that of a difference by twice that.
    gains = dict(zip(models, root(after) - (1 + LEEWAY) * root(before) - 1, strict=True))
    for (one, first), (other, second) in combinations(enumerate(models), 2):
        was, now = (root(abs(side[one] - side[other])) for side in (before, after))
        slack = 2 * LEEWAY * root(max(before[one], before[other]))
        gains[f"{first} against {second}"] = now - (1 + LEEWAY) * was - 2 - slack
    name, against = max(gains, key=gains.__getitem__), "the simulation" if blind else "the data"
    verdict = (
        f"Against {against}, unfolding has made the χ² of {name} larger than it is when folded."
        if gains[name] > 0
        else f"Against {against}, no χ² of {len(models)} models, nor a difference between two, "
        "has grown in the unfolding by more than fluctuations allow."
    )
    curves = {"Folded": before, "Unfolded": after}
    binning = Binning(len(models), categories=tuple(models))
    return Check("bottom_line", bool(gains[name] <= 0), verdict, curves, binning)
