"""The checks that are kept with a result."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from qunfold.checks.chi_square import Chi2
from qunfold.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Checks:
    """What is None was not computed.

    Attributes:
        fit: the folded result against the data.
        folded: the measurement that the result predicts, with fakes and backgrounds.
        diagnostics: the method's own checks.
        pulls: the fitted value and the error of each nuisance parameter that has a name.
        outside: the share of the true shots outside the sector, and its error.
    """

    fit: Chi2 | None = None
    folded: Array | None = None
    condition_number: float | None = None
    diagnostics: Mapping[str, Array] = field(default_factory=dict)
    pulls: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    outside: tuple[float, float] | None = None
