"""The unfolding methods: arrays in, arrays and derivatives out."""

from collections.abc import Mapping
from dataclasses import fields

from qunfold.core.errors import QunfoldError
from qunfold.methods.base import Method
from qunfold.methods.bin_by_bin import BinByBin
from qunfold.methods.gaussian_process.method import GaussianProcess
from qunfold.methods.ibu import IBU
from qunfold.methods.ids import IDS
from qunfold.methods.ignis import Ignis
from qunfold.methods.invert import Invert
from qunfold.methods.likelihood.method import Likelihood
from qunfold.methods.svd import SVD
from qunfold.methods.tunfold import TUnfold
from qunfold.methods.wiener_svd import WienerSVD

__all__ = [
    "IBU",
    "IDS",
    "METHODS",
    "SVD",
    "BinByBin",
    "GaussianProcess",
    "Ignis",
    "Invert",
    "Likelihood",
    "Method",
    "TUnfold",
    "WienerSVD",
    "make_method",
]

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        IBU,
        Invert,
        Ignis,
        BinByBin,
        SVD,
        TUnfold,
        Likelihood,
        GaussianProcess,
        WienerSVD,
        IDS,
    )
}


def make_method(name: str, settings: Mapping[str, object]) -> Method:
    """A method by name; a setting of another method is refused."""
    for key in settings.keys() - {item.name for item in fields(METHODS[name])}:
        owners = [
            other for other, kind in METHODS.items() if key in {item.name for item in fields(kind)}
        ]
        raise QunfoldError(
            f"{key} is a setting of {' and '.join(owners)}, but the method is {name}."
        )
    return METHODS[name](**settings)
