"""What a review gives: each check with its verdict, and the marks at which checks pass."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from qunfold.core.arrays import Array
from qunfold.core.binning import Binning

# A bias of up to so many errors is covered, since one of many bins may well be two errors off.
COVERED = 2.0
# The chance at which a test fails.
REJECTED = 1e-3
# Errors from the data and from a model may differ by this share, and so may a pull's width from 1.
LEEWAY = 0.1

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
