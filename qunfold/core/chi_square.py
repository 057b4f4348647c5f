"""The chi-square test."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core.arrays import finite_array
from qunfold.core.binning import Binning
from qunfold.core.errors import Doubt, warn
from qunfold.core.histogram import HistogramLike
from qunfold.core.linalg import principal_axes
from qunfold.core.matrix_checks import to_covariance

# An effective number of degrees of freedom below this is printed as 0, and counts as none.
LEAST_NDF = 0.05
# The share of sound analyses that may get the warning of a bad fold.
_FALSE_ALARM = 1e-3
_UNTESTED = Doubt(
    "untested_bins",
    "The covariance is singular, and chi2 leaves out a part of the residual that is larger than "
    "the errors. If the total is fixed, scale the prediction to it.",
)


@dataclass(frozen=True)
class Chi2:
    """A chi-square test. After regularisation `ndf` is an effective number, and not whole."""

    chi2: float
    ndf: float

    @property
    def p_value(self) -> float:
        """The chance of a chi2 this large or larger. It is NaN without a degree of freedom."""
        from scipy.special import chdtrc

        return math.nan if self.ndf < LEAST_NDF else float(chdtrc(max(self.ndf, 1.0), self.chi2))

    def __str__(self) -> str:
        size = f"{self.chi2:.1f}" if self.chi2 < 1e7 else f"{self.chi2:.2g}"
        if self.ndf < LEAST_NDF:
            return f"chi2 = {size}, with no degree of freedom left to test"
        return f"chi2/ndf = {size}/{round(self.ndf, 1):g}, {chance_text(self.p_value)}"


def chance_text(p_value: float) -> str:
    """As in p = 0.34. A bare 1 or 0 would claim a certainty that no test gives."""
    if p_value >= 0.995:
        return "p > 0.99"
    return "p < 1e-300" if p_value < 1e-300 else f"p = {p_value:.2g}"


def chi2(residual: ArrayLike, covariance: HistogramLike) -> Chi2:
    """Test a residual against its covariance. A singular one has fewer degrees of freedom.

    Example:
        >>> import qunfold as qu
        >>> print(qu.chi2([3, 4], [[9, 0], [0, 4]]))
        chi2/ndf = 5.0/2, p = 0.082
    """
    values = finite_array(residual, "The residual").ravel()
    matrix = to_covariance(covariance, Binning(len(values)), "The covariance")
    spread, whitened = principal_axes(matrix)
    untested = np.abs(values - spread @ (whitened @ values))
    if untested.sum() > max(np.sqrt(np.trace(matrix)), 1e-6 * np.abs(values).sum()):
        warn([_UNTESTED])
    return Chi2(float(((whitened @ values) ** 2).sum()), len(whitened))


def significance_among(bins: int) -> float:
    """The pull that one of so many bins passes by chance in one analysis out of a hundred."""
    from scipy.special import ndtri

    return float(-ndtri(0.01 / bins))


@cache
def chi2_allowance(bins: int) -> float:
    """How far above its expectation the noise of so many bins can take a chi2."""
    from scipy.special import chdtri

    return float(chdtri(bins, _FALSE_ALARM)) - bins
