"""Every strength of a Tikhonov penalty from one generalised eigendecomposition."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core.arrays import Array, divide
from qunfold.core.errors import Doubt, QunfoldError
from qunfold.methods.base import NativeChoice, Path, Solution
from qunfold.methods.linear import Weights, least_squares, normal_factor
from qunfold.methods.problem import Problem

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Points of a scan over tau: a few to each decade of a usual range. The L-curve needs a second
# derivative, and so takes a grid four times as fine.
_POINTS = 41
_FINE_POINTS = 161
# A mode's share of chi2 or of the penalty below this is the eigensolver's rounding.
_NEGLIGIBLE = 1e-13


class TauPath(Path):
    """In the basis `modes`, chi2 and the penalty are both diagonal: `fit` and `rough`."""

    def __init__(
        self,
        problem: Problem,
        weights: Weights,
        rows: csr_array,
        bias: Array,
        keep_area: bool,
        ends: tuple[float, float] | None,
        criterion: str,
    ) -> None:
        self.problem, self.weights, self.rows = problem, weights, rows
        self.bias, self.keep_area, self.criterion = bias, keep_area, criterion
        self.live = problem.response.efficiency != 0
        self.design = weights.whiten(problem.response.matrix)
        normal, penalty = self.design.T @ self.design, (rows.T @ rows).tocoo()
        self.has_penalty = bool(penalty.data.any())
        balance = np.trace(normal) / penalty.trace() if self.has_penalty else 1.0
        normal[penalty.row, penalty.col] += balance * penalty.data
        factor = normal_factor(normal, problem)
        factor = factor if self.live.all() else factor[self.live]
        penalised = rows @ np.ascontiguousarray(factor.T)
        share, rotation = np.linalg.eigh((penalised.T @ penalised).T)
        share *= balance
        self.modes = factor.T @ rotation
        self.fit = np.where(share < 1 - _NEGLIGIBLE, 1 - share, 0.0)
        self.rough = np.where(share > _NEGLIGIBLE, share, 0.0) / balance
        self.area = problem.response.efficiency @ self.modes
        self.pull = (penalty @ bias) @ self.modes
        # Each mode is damped by half at its own tau; beyond the extremes nothing changes.
        acting = (self.fit > 0) & (self.rough > 0)
        turning = np.sqrt(self.fit[acting] / self.rough[acting] if acting.any() else [balance])
        low, high = ends or (turning.min() / 30, turning.max() * 3)
        self.strengths, self.is_restricted = np.geomspace(high, low, _POINTS), ends is not None

    def _project(self, data: Array) -> Array:
        return np.asarray(self.modes.T @ (self.design.T @ self.weights.whiten(data)))

    def _amplitudes(self, projected: Array, totals: Array, taus: Array) -> Array:
        """The solution in the basis, for many data at one tau or one data set at many."""
        gain = 1 / (self.fit[:, None] + self.rough[:, None] * taus**2)
        amplitudes: Array = gain * (projected + self.pull[:, None] * taus**2)
        if self.keep_area:
            lift = gain * self.area[:, None]
            amplitudes += lift * ((totals - self.area @ amplitudes) / (self.area @ lift))
        return amplitudes

    def apply(self, data: Array) -> Iterator[Array]:
        projected, totals = self._project(data), data.sum(axis=0)
        # One wide product for several strengths is faster than a narrow one for each.
        for taus in np.array_split(self.strengths, 7):
            amplitudes = [self._amplitudes(projected, totals, np.array([tau])) for tau in taus]
            yield from np.hsplit(self.modes @ np.hstack(amplitudes), len(taus))

    def solve(self, strength: float) -> Solution:
        half = self.modes / np.sqrt(self.fit + self.rough * strength**2)
        pull = strength**2 * (self.rows.T @ (self.rows @ self.bias))
        return least_squares(self.problem, half @ half.T, self.weights, pull, self.keep_area)

    def _l_curve(self, taus: Array) -> tuple[Array, Array]:
        """log10 of chi2, and of the penalty without tau."""
        data = self.problem.data.values[:, None]
        values = self.modes @ self._amplitudes(self._project(data), data.sum(axis=0), taus)
        chi2 = ((self.design @ values - self.weights.whiten(data)) ** 2).sum(axis=0)
        roughness = ((self.rows @ (values - self.bias[:, None])) ** 2).sum(axis=0)
        return np.log10(chi2 + 1e-300), np.log10(roughness + 1e-300)

    def _curvature(self, taus: Array) -> dict[str, Array]:
        x, y = self._l_curve(taus)
        dx, dy = np.gradient(x), np.gradient(y)
        bend = dx[1:-1] * np.diff(y, 2) - dy[1:-1] * np.diff(x, 2)
        curvature = np.pad(divide(bend, np.hypot(dx, dy)[1:-1] ** 3), 1, mode="edge")
        return {"log_chi2": x, "log_penalty": y, "curvature": curvature}

    def native_choice(self) -> NativeChoice | None:
        if not self.has_penalty:
            note = Doubt(
                "no_penalty",
                "There are too few neighbouring true bins for this penalty, so tau is 0.",
            )
            return NativeChoice(0.0, np.zeros(1), {}, [note])
        criteria = {"lcurve": self._corner, "rho": self._least_correlation}
        return criteria[self.criterion]() if self.criterion in criteria else None

    def _corner(self) -> NativeChoice:
        """The tau at which the L-curve bends most."""
        taus = np.geomspace(self.strengths[-1], self.strengths[0], _FINE_POINTS)
        curves = self._curvature(taus)
        bend = curves["curvature"]
        # The curve ends in a point as tau falls, so a rise towards that end is no corner.
        is_peak = (bend[2:-2] > bend[1:-3]) & (bend[2:-2] >= bend[3:-1]) & (bend[2:-2] > 0)
        moves = np.hypot(np.gradient(curves["log_chi2"]), np.gradient(curves["log_penalty"]))
        peaks = 2 + np.flatnonzero(is_peak & (moves[2:-2] > 1e-5))
        if not len(peaks):
            note = Doubt(
                "no_corner",
                "The L-curve has no corner, so tau is the least scanned. Use tau='auto' or 'rho'.",
            )
            return NativeChoice(taus[0], taus, curves, [note])
        best = int(peaks[bend[peaks].argmax()])
        notes: list[str] = []
        if bend[best] < bend.max():
            notes.append(
                Doubt(
                    "no_corner",
                    "The L-curve has no clear corner: it bends more at the edge of the range than "
                    "at the chosen tau. Use tau='auto' or 'rho'.",
                )
            )
        tau = _refine(taus, best, lambda finer: -self._curvature(finer)["curvature"])
        return NativeChoice(tau, taus, curves, notes)

    def _least_correlation(self) -> NativeChoice:
        """The tau of the least mean global correlation."""
        if (self.fit == 0).any():
            raise QunfoldError(
                "Global correlations are undefined: the measured bins with weight do not fix "
                "every true bin. Use tau='auto', or an empty_bin_variance above 0."
            )
        mean_correlation = self._correlation_function()
        taus = np.geomspace(self.strengths[-1], self.strengths[0], 2 * _POINTS - 1)
        correlation = mean_correlation(taus)
        best = int(correlation.argmin())
        if best in (0, len(taus) - 1):
            note = Doubt(
                "edge_of_scan",
                f"The least correlation is at the edge of the range, tau = {taus[best]:.3g}.",
            )
            return NativeChoice(taus[best], taus, {"rho": correlation}, [note])
        return NativeChoice(_refine(taus, best, mean_correlation), taus, {"rho": correlation})

    def _correlation_function(self) -> Callable[[Array], Array]:
        """Mean rho against tau, from the diagonals of the covariance and of its inverse."""
        modes, fit, area = self.modes[self.live], self.fit[:, None], self.area[:, None]
        duals = (self.design.T @ (self.design @ self.modes))[self.live] / self.fit
        squares, dual_squares = modes**2, duals**2
        # The part of the variance of the data's total that no unfolded bin carries.
        spare = max(self._total_variance() - float(self.area**2 @ (1 / self.fit)), 0.0)

        def mean_correlation(taus: Array) -> Array:
            gain = 1 / (fit + self.rough[:, None] * taus**2)
            variance, precision = squares @ (gain**2 * fit), dual_squares @ (1 / (gain**2 * fit))
            if self.keep_area:
                # The amplitudes are gain * (1 + u v.T) @ projected, plus noise of variance
                # `spare` along gain * u; Sherman and Morrison's formula inverts that.
                u, v = area / (area**2 * gain).sum(axis=0), area * (1 / fit - gain)
                along, across = modes @ (gain * u), modes @ (gain * fit * v)
                variance += along * (2 * across + along * ((v**2 * fit).sum(axis=0) + spare))
                w = v / (1 + (u * v).sum(axis=0))
                norm, keep = (u**2 / fit).sum(axis=0), 1 - (u * w).sum(axis=0)
                dual_u, dual_w = duals @ (u / (fit * gain)), duals @ (w / gain)
                precision += dual_w * (norm * dual_w - 2 * dual_u)
                lost = (keep * (dual_u - norm * dual_w)) ** 2
                precision -= spare * lost / (1 + spare * keep**2 * norm)
            rho = np.sqrt(np.clip(1 - divide(1.0, variance * precision), 0.0, 1.0))
            return np.asarray(rho.mean(axis=0))

        return mean_correlation

    def _total_variance(self) -> float:
        data, added = self.problem.data, self.weights.added
        spread = data.variances if data.covariance is None else data.covariance
        return float(spread.sum() + added.sum())


def _refine(taus: Array, best: int, cost: Callable[[Array], Array]) -> float:
    """The minimum of `cost` between the neighbours of a grid's best point."""
    finer = np.geomspace(taus[best - 1], taus[best + 1], 41)
    return float(finer[1 + cost(finer)[1:-1].argmin()])
