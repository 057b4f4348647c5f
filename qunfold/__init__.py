"""Unfolding for quantum-computer readout errors and for collider spectra.

Public are the names in `__all__` here, in `qunfold.plot` and in `qunfold.device`, and their
attributes that do not start with an underscore. Every other module may change.
"""

from qunfold.core.chi_square import chi2
from qunfold.core.errors import QunfoldError, QunfoldWarning
from qunfold.core.parallel import cluster
from qunfold.core.version import __version__
from qunfold.io.events.samples import Events, Observable
from qunfold.io.measurements import read_covariance, read_measured
from qunfold.io.responses import read_calibration, read_response
from qunfold.io.root_files.results import read_expectations, read_result
from qunfold.io.saving import save
from qunfold.methods import (
    IBU,
    IDS,
    SVD,
    BinByBin,
    GaussianProcess,
    Ignis,
    Invert,
    Likelihood,
    TUnfold,
    WienerSVD,
)
from qunfold.methods.backgrounds import Background
from qunfold.readout.bases import Bases
from qunfold.readout.counts import nearest_distribution
from qunfold.readout.sectors import Sector
from qunfold.readout.twirling import untwirl
from qunfold.response.response import Response
from qunfold.response.suggest_edges import suggest_edges
from qunfold.uncertainty.strength.criterion import Scan
from qunfold.uncertainty.variations import Variation
from qunfold.unfolding.comparison.compare import compare
from qunfold.unfolding.expectations.expectation import expectation, expectations
from qunfold.unfolding.expectations.purity import purity
from qunfold.unfolding.expectations.values import Expectations
from qunfold.unfolding.marginals import marginal
from qunfold.unfolding.pseudo_data import apply_readout
from qunfold.unfolding.pseudo_experiments import Experiments, pseudo_experiments
from qunfold.unfolding.result.result import Result, join
from qunfold.unfolding.review.review import review
from qunfold.unfolding.unfold import scan, to_pyhf, unfold, unfold_many
from qunfold.unfolding.universality import universality
from qunfold.workflow import run

__all__ = [
    "IBU",
    "IDS",
    "SVD",
    "Background",
    "Bases",
    "BinByBin",
    "Events",
    "Expectations",
    "Experiments",
    "GaussianProcess",
    "Ignis",
    "Invert",
    "Likelihood",
    "Observable",
    "QunfoldError",
    "QunfoldWarning",
    "Response",
    "Result",
    "Scan",
    "Sector",
    "TUnfold",
    "Variation",
    "WienerSVD",
    "__version__",
    "apply_readout",
    "chi2",
    "cluster",
    "compare",
    "expectation",
    "expectations",
    "join",
    "marginal",
    "nearest_distribution",
    "pseudo_experiments",
    "purity",
    "read_calibration",
    "read_covariance",
    "read_expectations",
    "read_measured",
    "read_response",
    "read_result",
    "review",
    "run",
    "save",
    "scan",
    "suggest_edges",
    "to_pyhf",
    "unfold",
    "unfold_many",
    "universality",
    "untwirl",
]
