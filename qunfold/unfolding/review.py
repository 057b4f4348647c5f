"""`review`: the checks that a committee asks of an unfolding, each with its verdict.

Tests of a known truth use the simulation, scaled to the data, and the strength that the data chose.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np

from qunfold.core.arrays import Array, divide, root, whole_number
from qunfold.core.binning import Binning
from qunfold.core.chi_square import chance_text, chi2, significance_among
from qunfold.core.errors import QunfoldError, collecting_warnings, located, warn
from qunfold.core.histogram import Histogram
from qunfold.core.progress import step, track
from qunfold.core.seeds import generator
from qunfold.core.spectrum import WELL_FILLED, Spectrum
from qunfold.core.text import with_distinct_names
from qunfold.methods.base import Method
from qunfold.methods.problem import Problem
from qunfold.response.matrix import MatrixModel
from qunfold.response.measured import MeasuredLike, on_bins, to_measured
from qunfold.response.rebinning import histogram_onto
from qunfold.response.response import Response
from qunfold.uncertainty.ensemble import Ensemble, find_ensemble
from qunfold.unfolding.arguments import Call, pose
from qunfold.unfolding.result.result import Result
from qunfold.unfolding.unfold import as_call, unfold_quietly

# The tilt changes the ends of the spectrum by this share, and the bump its middle.
_DISTORTION = 0.2
# A bias of up to so many errors is covered, since one of many bins may well be two errors off.
_COVERED = 2.0
# The chance at which a test fails.
_REJECTED = 1e-3
# Errors from the data and from a model may differ by this share, and so may a pull's width from 1.
_LEEWAY = 0.1

OUTCOMES = {True: "passed", False: "FAILED", None: "not done"}


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """One check of a review. `plot.review` draws it.

    Attributes:
        passed: None if it does not apply.
        verdict: what was found, in a sentence.
        curves: by name, the numbers behind it: one for each bin, or for each model.
    """

    name: str
    passed: bool | None
    verdict: str
    curves: Mapping[str, Array]
    _binning: Binning

    def __repr__(self) -> str:
        return f"{self.name}: {OUTCOMES[self.passed]}. {self.verdict}"


class Review(dict[str, Check]):
    """The checks by name: closure, stress, refolding, strength, bottom_line and pulls."""

    @property
    def passed(self) -> bool:
        """Whether no check has failed."""
        return all(check.passed is not False for check in self.values())

    def __repr__(self) -> str:
        return "\n".join(map(repr, self.values()))


@step("Review")
def review(
    measured: MeasuredLike,
    response: Response,
    method: Method | None = None,
    *,
    predictions: Mapping[str, MeasuredLike] | None = None,
    blind: bool = False,
    experiments: int = 100,
    **options: Any,
) -> Review:
    """Put an unfolding through the standard checks.

    Args:
        measured, response, method, options: as in `unfold`.
        predictions: expected true entries by name, for the stress tests and the bottom line.
        blind: test no model against the data. No check shows an unfolded value in any case.
        experiments: how many pseudo-experiments give the pulls.

    Example:
        >>> import qunfold as qu
        >>> checks = qu.review([620, 380], qu.Response([[900, 200], [100, 800]]), qu.Invert())
        >>> checks.passed, checks["strength"].passed
        (True, None)
    """
    call = as_call(measured, response, method, options)
    problem, _, settings = pose(call)
    if problem.strings is not None or problem.sector or "stat" not in settings.uncertainties:
        raise QunfoldError(
            "A review needs the statistical errors, and a spectrum or at most ten qubits without a "
            "sector."
        )
    result = unfold_quietly(measured, response, method, options)
    study = _Study(call, options, problem, result, predictions or {})
    count = whole_number(experiments, "experiments", least=20)
    steps: list[Callable[[], Check]] = [
        study.closure,
        study.stress,
        study.refolding,
        study.strength,
    ]
    steps += [partial(study.bottom_line, blind), partial(study.pulls, count)]
    checks = [run() for run in track(steps, len(steps), "Checks")]
    warn(result.warnings)
    return Review({check.name: check for check in checks})


def _quoted(result: Result, *sources: str) -> Array:
    known = (result.variances[name] for name in sources if name in result.variances)
    return root(sum(known, 0 * result.values))


@dataclass(frozen=True, eq=False)
class _Study:
    call: Call
    options: Mapping[str, Any]
    problem: Problem
    result: Result
    given_predictions: Mapping[str, MeasuredLike]

    def _at_data(self, truth: Array) -> Array:
        total = self.problem.data_without_fakes.values.sum()
        return np.asarray(truth * total / self.problem.response.fold(truth).sum())

    @cached_property
    def simulated(self) -> Array:
        return self._at_data(self.problem.simulated.clip(0))

    @cached_property
    def returned(self) -> Result:
        """The simulated truth, folded and unfolded."""
        return self._unfolded(self._expected(self.simulated))

    @cached_property
    def ensemble(self) -> Ensemble:
        return find_ensemble(self.problem)

    @cached_property
    def predictions(self) -> dict[str, Array]:
        found, binning = {}, self.problem.binning
        for name, given in self.given_predictions.items():
            with located(f"The prediction {name!r}"):
                typed = to_measured(given, "It")
                if self.call["rebin"] and isinstance(typed, Histogram):
                    typed = histogram_onto(typed, binning)
                found[name] = on_bins(typed, binning, "It").values
        return {name: truth for name, truth in found.items() if truth.sum() > 0}

    @cached_property
    def distorted(self) -> dict[str, Array]:
        """A tilt and a bump, along the bins of the first axis."""
        sizes = ((grid.shape[0], grid.size) for grid in self.problem.binning.grids)
        along = np.concatenate([np.resize(np.linspace(-1, 1, n), size) for n, size in sizes])
        shapes = {"Tilt": along, "Bump": np.exp(-8 * along**2)}
        return {
            name: self._at_data(self.simulated * (1 + _DISTORTION * s))
            for name, s in shapes.items()
        }

    def _expected(self, truth: Array) -> Spectrum:
        """The data of a truth. Fakes that the analysis ignores are in them all the same."""
        problem = self.problem
        if problem.fakes_choice == "ignored":
            problem = replace(problem, fakes_choice="scaled")
        return problem.measured.expecting(problem.expected(truth).clip(0)).times(
            1 / problem.kept_share
        )

    def _as_arguments(self, data: Spectrum) -> tuple[Histogram, dict[str, Any]]:
        """Pseudo-data, which the variations of the real data say nothing of."""
        made = Histogram.of_array(data.values).with_variances(data.variances)
        return made, {**self.options, "variations": (), "measured_covariance": data.covariance}

    def _unfolded(self, data: Spectrum, response: Response | None = None, **changes: Any) -> Result:
        measured, options = self._as_arguments(data)
        response = response or self.call["response"]
        return unfold_quietly(measured, response, self.result.method, options | changes)

    def _check(
        self, name: str, passed: bool | None, verdict: str, curves: dict[str, Array]
    ) -> Check:
        return Check(name, passed, verdict, curves, self.result._binning)

    def _worst(self, pulls: Array) -> tuple[float, str]:
        sizes = np.abs(pulls) * (self.problem.response.efficiency > 0)
        place = int(sizes.argmax())
        return float(sizes[place]), f"in bin {self.result._binning.label(place)}"

    def closure(self) -> Check:
        truth, found = self.simulated, self.returned
        errors = _quoted(found, "stat", "response")
        size, where = self._worst(divide(found.values - truth, errors))
        verdict = f"The simulated truth returns to {size:.2f} statistical errors, at worst {where}."
        curves = {
            "errors": divide(errors, truth),
            "Simulation": divide(found.values - truth, truth),
        }
        passed, model = size <= _COVERED, self.problem.response
        if isinstance(model, MatrixModel) and not model.is_exact and not model.fixed_shots:
            half, true = self._of_halves(model)
            with collecting_warnings():
                test = half.chi2(true)
            curves["One half with the other"] = divide(half.values - true, true)
            verdict += f" One half of it, unfolded with the other, has {chance_text(test.p_value)}."
            passed &= not test.p_value < _REJECTED
        return self._check("closure", passed, verdict, curves)

    def _of_halves(self, model: MatrixModel) -> tuple[Result, Array]:
        """Half of the simulation, at the data's total, unfolded with the rest; and its truth."""
        first, second = model.halves(generator(self.call["seed"]))
        variances = second.row_sums(second.cells.variances) + second.unmatched.variances
        scale = self.simulated.sum() / second.truth.sum()
        data = Spectrum(second.reco, variances, self.problem.measured.binning).times(scale)
        background = self.problem.background
        data = replace(data, values=data.values + background).times(1 / self.problem.kept_share)
        response = self.call["response"]._with(model=first, fine=None, drift=())
        fakes = self.call["fakes"] if isinstance(self.call["fakes"], str) else scale
        return self._unfolded(data, response, fakes=fakes), scale * second.truth

    def stress(self) -> Check:
        driven = {"Data-driven": self.ensemble.truth.clip(0)}
        truths, pulls = with_distinct_names(self.distorted | driven, self.predictions), {}
        for name, truth in truths.items():
            found = self._unfolded(self._expected(truth.clip(0)))
            pulls[name] = divide(found.values - truth.clip(0), _quoted(found, "stat", "nonclosure"))
        name = max(pulls, key=lambda name: self._worst(pulls[name]))
        size, where = self._worst(pulls[name])
        verdict = (
            f"Of {len(truths)} other truths, {name!r} is biased most: by {size:.2f} times the "
            f"non-closure and statistical error that would be quoted, {where}."
        )
        return self._check("stress", size <= _COVERED, verdict, pulls)

    def refolding(self) -> Check:
        result, data = self.result, self.problem.measured.times(1 / self.problem.kept_share)
        codes = {warning.code for warning in result.warnings}
        # Variations may explain a poor fold, and the result then has no such warning.
        is_poor = bool(codes & {"poor_fold", "response_misfit"})
        is_poor |= result.fit.p_value < _REJECTED and not self.problem.variations
        errors = root(np.maximum(data.variances, data.entry_weights * result.folded))
        curves = {"Data less the refolded result": divide(data.values - result.folded, errors)}
        verdict = (
            f"The result, folded again, {'misses' if is_poor else 'describes'} the data "
            f"({result.fit})."
        )
        if not is_poor and result.fit.ndf < 1:
            verdict = (
                f"The result, folded again, cannot be tested ({result.fit}): it would follow any "
                "data. That needs more measured than true bins."
            )
            return Check("refolding", None, verdict, curves, data.binning)
        return Check("refolding", not is_poor, verdict, curves, data.binning)

    def _neighbours(self) -> Iterator[Method]:
        method = self.result.method
        strength = getattr(method, method.parameter) if method.parameter else 0
        if method.parameter == "k":
            others = [k for k in (strength - 1, strength + 1) if 1 <= k <= len(self.simulated)]
        else:
            half = strength / 2 if isinstance(strength, float) else strength // 2
            others = [other for other in (half, 2 * strength) if other]
        return map(method.at, others)

    def strength(self) -> Check:
        result, moves = self.result, {}
        for other in self._neighbours():
            options = {**self.options, "uncertainties": ()}
            found = unfold_quietly(self.call["measured"], self.call["response"], other, options)
            name = f"{other.parameter} = {getattr(other, other.parameter):.3g}"
            moves[name] = found.values - result.values
        if not moves:
            return self._check("strength", None, "The method has no strength to vary.", {})
        name = max(moves, key=lambda name: self._worst(divide(moves[name], result.errors)))
        size, where = self._worst(divide(moves[name], result.errors))
        verdict = (
            f"At the neighbouring strengths it moves by up to {size:.2f} errors, at {name} {where}."
        )
        curves = {"errors": result.errors} | moves
        relative = {key: divide(curve, np.abs(result.values)) for key, curve in curves.items()}
        return self._check("strength", size <= _COVERED, verdict, relative)

    def bottom_line(self, blind: bool) -> Check:
        """Cousins, May and Sun, arXiv:1607.07038."""
        ours = {"Simulation": self.simulated} | ({} if self.predictions else self.distorted)
        models = with_distinct_names(ours, self.predictions)
        ensemble, result = self.ensemble, self.result
        if blind:
            measured, options = self._as_arguments(self._expected(self.simulated))
            blinded = pose(as_call(measured, self.call["response"], result.method, options))[0]
            ensemble, result = find_ensemble(blinded), self.returned
        # Both sides take their errors at the data, so that only the unfolding differs.
        problem, data = ensemble.problem, ensemble.data
        noise = data.covariance_at(data.values.clip(0) + data.entry_weights * (data.values <= 0))
        covariance = noise + ensemble.fold_covariance + ensemble.inside_bins
        with collecting_warnings():
            folded = (chi2(data.values - problem.expected(m), covariance) for m in models.values())
            before = np.array([test.chi2 for test in folded])
            after = np.array(
                [chi2(result.values - m, result.covariance).chi2 for m in models.values()]
            )
        # The root of a chi-square fluctuates by 1, and that of a difference by twice that.
        gains = dict(zip(models, root(after) - (1 + _LEEWAY) * root(before) - 1, strict=True))
        for (one, first), (other, second) in combinations(enumerate(models), 2):
            was, now = (root(abs(side[one] - side[other])) for side in (before, after))
            slack = 2 * _LEEWAY * root(max(before[one], before[other]))
            gains[f"{first} against {second}"] = now - (1 + _LEEWAY) * was - 2 - slack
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

    def pulls(self, count: int) -> Check:
        truth, parent = self.simulated, self._expected(self.simulated)
        values, variances = parent.draw(generator(self.call["seed"], 1), count)
        pulls = np.empty((count, len(truth)))
        for number in track(range(count), count, "Pulls"):
            data = replace(parent, values=values[:, number], variances=variances[:, number])
            found = self._unfolded(data, uncertainties=["stat"])
            pulls[number] = divide(found.values - truth, _quoted(found, "stat"))
        means, widths = pulls.mean(axis=0), pulls.std(axis=0, ddof=1)
        stat, bias = (_quoted(self.returned, source) for source in ("stat", "nonclosure"))
        # Pulls are normal only in well filled bins that are far from zero.
        is_judged = (truth > WELL_FILLED**0.5 * stat) & (stat > 0)
        curves = {"Mean": means, "Width": widths}
        if not is_judged.any():
            return self._check(
                "pulls", None, "No bin is precise enough to have normal pulls.", curves
            )
        noise = significance_among(4 * int(is_judged.sum())) / np.sqrt(count)
        allowed = np.maximum(_COVERED * divide(bias, stat), 0.5) + noise
        is_off = (np.abs(means) > allowed) | (np.abs(widths - 1) > _LEEWAY + noise / np.sqrt(2))
        verdict = (
            f"In {count} experiments, the statistical pulls of {is_judged.sum()} precise bins have "
            f"means from {means[is_judged].min():.2f} to {means[is_judged].max():.2f}, and widths "
            f"from {widths[is_judged].min():.2f} to {widths[is_judged].max():.2f}."
        )
        return self._check("pulls", not (is_off & is_judged).any(), verdict, curves)
