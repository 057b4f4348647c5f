"""The known truths of a review, their pseudo-data, and the analysis run on them.

They are the simulation's, scaled to the data, and are unfolded at the strength that the data chose.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qunfold.core.arrays import Array, root
from qunfold.core.errors import located
from qunfold.core.histogram import Histogram
from qunfold.core.spectrum import Spectrum
from qunfold.methods.problem import Problem
from qunfold.response.measured import MeasuredLike, on_bins, to_measured
from qunfold.response.rebinning import histogram_onto
from qunfold.response.response import Response
from qunfold.uncertainty.ensemble_of_truths import Ensemble, find_ensemble
from qunfold.unfolding.arguments import Call
from qunfold.unfolding.result.result import Result
from qunfold.unfolding.review.verdicts import Check
from qunfold.unfolding.unfold import unfold_quietly

# The tilt changes the ends of the spectrum by this share, and the bump its middle.
_DISTORTION = 0.2


def quoted(result: Result, *sources: str) -> Array:
    """The errors from those of these sources that the result has."""
    known = (result.variances[name] for name in sources if name in result.variances)
    return root(sum(known, 0 * result.values))


@dataclass(frozen=True, eq=False)
class Study:
    """The analysis under review, with its problem and its result on the data."""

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
        """The simulated truth, at the total of the data."""
        return self._at_data(self.problem.simulated.clip(0))

    @cached_property
    def returned(self) -> Result:
        """The simulated truth, folded and unfolded."""
        return self.unfolded(self.expected(self.simulated))

    @cached_property
    def ensemble(self) -> Ensemble:
        """The truths that describe the data."""
        return find_ensemble(self.problem)

    @cached_property
    def predictions(self) -> dict[str, Array]:
        """The user's, on the true bins. Empty ones are left out."""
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

    def expected(self, truth: Array) -> Spectrum:
        """The data of a truth. Fakes that the analysis ignores are in them all the same."""
        problem = self.problem
        if problem.fakes_choice == "ignored":
            problem = replace(problem, fakes_choice="scaled")
        return problem.measured.expecting(problem.expected(truth).clip(0)).times(
            1 / problem.kept_share
        )

    def as_arguments(self, data: Spectrum) -> tuple[Histogram, dict[str, Any]]:
        """Pseudo-data, which the variations of the real data say nothing of."""
        made = Histogram.of_array(data.values).with_variances(data.variances)
        return made, {**self.options, "variations": (), "measured_covariance": data.covariance}

    def unfolded(self, data: Spectrum, response: Response | None = None, **changes: Any) -> Result:
        """The analysis, run on pseudo-data."""
        measured, options = self.as_arguments(data)
        response = response or self.call["response"]
        return unfold_quietly(measured, response, self.result.method, options | changes)

    def check(
        self, name: str, passed: bool | None, verdict: str, curves: dict[str, Array]
    ) -> Check:
        """A check whose curves lie on the true bins."""
        return Check(name, passed, verdict, curves, self.result._binning)

    def worst(self, pulls: Array) -> tuple[float, str]:
        """The largest pull among the bins that are measured, and where it is."""
        sizes = np.abs(pulls) * (self.problem.response.efficiency > 0)
        place = int(sizes.argmax())
        return float(sizes[place]), f"in bin {self.result._binning.label(place)}"
