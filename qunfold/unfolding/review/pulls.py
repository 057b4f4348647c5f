"""The pull test: do the statistical errors match the scatter of pseudo-experiments?"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qunfold.core.arrays import divide
from qunfold.core.chi_square import significance_among
from qunfold.core.progress import track
from qunfold.core.seeds import generator
from qunfold.core.spectrum import WELL_FILLED
from qunfold.unfolding.review.study import Study, quoted
from qunfold.unfolding.review.verdicts import COVERED, LEEWAY, Check


def pulls(study: Study, count: int) -> Check:
    """Over so many experiments, the precise bins must have pulls of mean 0 and width 1."""
    truth, parent = study.simulated, study.expected(study.simulated)
    values, variances = parent.draw(generator(study.call["seed"], 1), count)
    pulls = np.empty((count, len(truth)))
    for number in track(range(count), count, "Pulls"):
        data = replace(parent, values=values[:, number], variances=variances[:, number])
        found = study.unfolded(data, uncertainties=["stat"])
        pulls[number] = divide(found.values - truth, quoted(found, "stat"))
    means, widths = pulls.mean(axis=0), pulls.std(axis=0, ddof=1)
    stat, bias = (quoted(study.returned, source) for source in ("stat", "nonclosure"))
    # Pulls are normal only in well filled bins that are far from zero.
    is_judged = (truth > WELL_FILLED**0.5 * stat) & (stat > 0)
    curves = {"Mean": means, "Width": widths}
    if not is_judged.any():
        return study.check("pulls", None, "No bin is precise enough to have normal pulls.", curves)
    noise = significance_among(4 * int(is_judged.sum())) / np.sqrt(count)
    allowed = np.maximum(COVERED * divide(bias, stat), 0.5) + noise
    is_off = (np.abs(means) > allowed) | (np.abs(widths - 1) > LEEWAY + noise / np.sqrt(2))
    verdict = (
        f"In {count} experiments, the statistical pulls of {is_judged.sum()} precise bins have "
        f"means from {means[is_judged].min():.2f} to {means[is_judged].max():.2f}, and widths "
        f"from {widths[is_judged].min():.2f} to {widths[is_judged].max():.2f}."
    )
    return study.check("pulls", not (is_off & is_judged).any(), verdict, curves)
