"""The record of a scan."""

from __future__ import annotations

from dataclasses import dataclass

from qunfold.core.arrays import Array
from qunfold.methods.base import Method

# The curves of a scan that are not uncertainties.
NOT_SOURCES = ("weighted_total", "excess_chi2", "coverage", "worst_coverage")


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """How the strength of regularisation was chosen. It holds no unfolded value.

    Attributes:
        method: the method at the chosen strength.
        criterion: "uncertainty", "coverage", "lcurve", "rho", or on many qubits "inverse".
        strengths: the scanned iterations, k or tau, rising.
        curves: by name, a number for each strength: the sources, "total", "weighted_total" (which
            is minimised), "excess_chi2" (the fold's chi2 less its expectation) and, if asked for,
            "coverage" and "worst_coverage"; or "log_chi2", "log_penalty" and "curvature"; or "rho".
    """

    method: Method
    criterion: str
    strengths: Array
    curves: dict[str, Array]
    warnings: tuple[str, ...] = ()

    @property
    def chosen(self) -> float:
        """The chosen strength."""
        return float(getattr(self.method, self.method.parameter))

    def __repr__(self) -> str:
        span = (
            f"{len(self.strengths)} points from {self.strengths[0]:.3g} to {self.strengths[-1]:.3g}"
        )
        return f"<Scan by {self.criterion} of {span}, choosing {self.method!r}>"
