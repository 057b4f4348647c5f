"""What a plan is: one request, on its way to an estimator."""

from __future__ import annotations

from abc import ABC, abstractmethod

from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.regularisation.scan import Scan
from qunfold.uncertainty.regularisation.target import to_target
from qunfold.unfolding.datasets import Datasets
from qunfold.unfolding.request import Request


class Plan(ABC):
    """One request, with its data on the bins that its estimator works with."""

    def __init__(self, request: Request, datasets: Datasets) -> None:
        self.request, self.datasets = request, datasets
        self.target = to_target(request.target, datasets.nominal.binning)

    @abstractmethod
    def scan(self) -> Scan:
        """The scan over the strength, whether or not the method leaves it open."""

    @abstractmethod
    def estimate(self) -> tuple[Estimator, Scan | None]:
        """The estimator at its final strength, and the scan that chose it, if one did."""
