"""The closure test, which unfolds the simulation, and the stress tests with other truths."""

from __future__ import annotations

from dataclasses import replace

from qunfold.core.arrays import Array, divide
from qunfold.core.chi_square import chance_text
from qunfold.core.errors import collecting_warnings
from qunfold.core.seeds import generator
from qunfold.core.spectrum import Spectrum
from qunfold.core.text import with_distinct_names
from qunfold.response.matrix import MatrixModel
from qunfold.unfolding.result.result import Result
from qunfold.unfolding.review.study import Study, quoted
from qunfold.unfolding.review.verdicts import COVERED, REJECTED, Check


def closure(study: Study) -> Check:
    """The simulated truth must come back, also from one half of the simulation by the other."""
    truth, found = study.simulated, study.returned
    errors = quoted(found, "stat", "response")
    size, where = study.worst(divide(found.values - truth, errors))
    verdict = f"The simulated truth returns to {size:.2f} statistical errors, at worst {where}."
    curves = {
        "errors": divide(errors, truth),
        "Simulation": divide(found.values - truth, truth),
    }
    passed, model = size <= COVERED, study.problem.response
    if isinstance(model, MatrixModel) and not model.is_exact and not model.fixed_shots:
        half, true = _of_halves(study, model)
        with collecting_warnings():
            test = half.chi2(true)
        curves["One half with the other"] = divide(half.values - true, true)
        verdict += f" One half of it, unfolded with the other, has {chance_text(test.p_value)}."
        passed &= not test.p_value < REJECTED
    return study.check("closure", passed, verdict, curves)


def _of_halves(study: Study, model: MatrixModel) -> tuple[Result, Array]:
    """Half of the simulation, at the data's total, unfolded with the rest; and its truth."""
    first, second = model.halves(generator(study.call["seed"]))
    variances = second.row_sums(second.cells.variances) + second.unmatched.variances
    scale = study.simulated.sum() / second.truth.sum()
    data = Spectrum(second.reco, variances, study.problem.measured.binning).times(scale)
    background = study.problem.background
    data = replace(data, values=data.values + background).times(1 / study.problem.kept_share)
    response = study.call["response"]._with(model=first, fine=None, drift=())
    fakes = study.call["fakes"] if isinstance(study.call["fakes"], str) else scale
    return study.unfolded(data, response, fakes=fakes), scale * second.truth


def stress(study: Study) -> Check:
    """Other truths must come back within the errors that would be quoted for them."""
    driven = {"Data-driven": study.ensemble.truth.clip(0)}
    truths, pulls = with_distinct_names(study.distorted | driven, study.predictions), {}
    for name, truth in truths.items():
        found = study.unfolded(study.expected(truth.clip(0)))
        pulls[name] = divide(found.values - truth.clip(0), quoted(found, "stat", "nonclosure"))
    name = max(pulls, key=lambda name: study.worst(pulls[name]))
    size, where = study.worst(pulls[name])
    verdict = (
        f"Of {len(truths)} other truths, {name!r} is biased most: by {size:.2f} times the "
        f"non-closure and statistical error that would be quoted, {where}."
    )
    return study.check("stress", size <= COVERED, verdict, pulls)
