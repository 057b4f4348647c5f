"""Figures in mplhep's styles. Each function draws on the axes given, and returns them."""

from qunfold.plot.checks import (
    bounds,
    budget,
    coverage,
    d_vector,
    l_curve,
    pulls,
    scan,
    universality,
)
from qunfold.plot.matrices import correlation, efficiency, response
from qunfold.plot.over_steps import outside, series, space_time
from qunfold.plot.reviews import refolded, review
from qunfold.plot.spectra import slices, spectrum
from qunfold.plot.styling import figure, label, save, style

__all__ = [
    "bounds",
    "budget",
    "correlation",
    "coverage",
    "d_vector",
    "efficiency",
    "figure",
    "l_curve",
    "label",
    "outside",
    "pulls",
    "refolded",
    "response",
    "review",
    "save",
    "scan",
    "series",
    "slices",
    "space_time",
    "spectrum",
    "style",
    "universality",
]
