"""The shapes that a reweighting may have, each as a factor F of a covariance F @ F.T.

Distances are counted in reported bins, since a binning usually follows both the resolution and the
scale on which the spectrum changes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from qunfold.core.arrays import Array
from qunfold.core.binning import Binning

# For each axis, the centres of its bins.
Positions: TypeAlias = tuple[tuple[float, ...], ...]
# Those of each grid of a binning. Different grids are reweighted independently.
Layout: TypeAlias = tuple[Positions, ...]

# The reweighting's logarithm has an overall scale that is all but free, and a broad trend of
# order one over half the range.
_SCALE_SPREAD = 2.0
_TREND_LENGTH = 0.5
# Modes with under this share of the largest variance are dropped. At the largest amplitude that
# is tried they would still move a bin by under a thousandth.
_NEGLIGIBLE = 1e-10
# A local feature is a Gaussian window times Hermite polynomials, whose spread falls with their
# order as it does for a Matern kernel of the window's width.
_HERMITE_SPREADS = (1.0, 0.7, 0.4, 0.15)


def layout_of(binning: Binning) -> Layout:
    """The axis of one bin that a slice has is left out."""
    shapes = [grid.shape for grid in binning.grids]
    if binning.blocks:
        shapes = [tuple(size for size in shape if size > 1) or (1,) for shape in shapes]
    return tuple(tuple(tuple(np.arange(size) + 0.5) for size in shape) for shape in shapes)


def on_each_grid(kernel: Callable[..., Array], layout: Layout, *settings: float) -> Array:
    """One of the kernels below, on all bins."""
    from scipy.linalg import block_diag

    parts = [kernel(positions, *settings) for positions in layout]
    if len(parts) == 1 or parts[0].ndim == 2:
        return parts[0] if len(parts) == 1 else np.asarray(block_diag(*parts))
    modes = max(part.shape[2] for part in parts)
    parts = [np.pad(part, [(0, 0), (0, 0), (0, modes - part.shape[2])]) for part in parts]
    return np.stack([block_diag(*(part[..., mode] for part in parts)) for mode in range(modes)], -1)


def _matern(distance: Array) -> Array:
    """Of order 3/2: functions with one derivative, so kinks and sharp peaks are allowed."""
    scaled = np.sqrt(3) * distance
    return np.asarray((1 + scaled) * np.exp(-scaled))


def _gaussian(distance: Array) -> Array:
    """Functions that are smooth to all orders."""
    return np.asarray(np.exp(-0.5 * distance**2))


def _span(along: Sequence[float]) -> float:
    return float(np.ceil(along[-1]))


def _factor(
    positions: Positions, correlation: Callable[[Array], Array], lengths: Sequence[float]
) -> Array:
    """A product over axes, with the first one fastest."""
    factor, variances = np.ones((1, 1)), np.ones(1)
    for along, length in zip(positions, lengths, strict=True):
        distance = np.abs(np.subtract.outer(along, along)) / length
        eigenvalues, modes = np.linalg.eigh(correlation(distance))
        factor, variances = np.kron(modes, factor), np.kron(eigenvalues.clip(0), variances)
        kept = variances > _NEGLIGIBLE * variances.max()
        factor, variances = factor[:, kept], variances[kept]
    return np.asarray(factor * np.sqrt(variances))


def _lengths(positions: Positions, share: float) -> list[float]:
    """From half a bin at a share of 0 to the whole axis at 1, evenly in the logarithm."""
    return [0.5 * (2 * _span(along)) ** share for along in positions]


def broad(positions: Positions) -> Array:
    """The scale and the trend, which every reweighting has."""
    trend = _factor(positions, _gaussian, [_TREND_LENGTH * _span(along) for along in positions])
    return np.column_stack([np.full(len(trend), _SCALE_SPREAD), trend])


def rough(positions: Positions, share: float) -> Array:
    """Structure everywhere, down to the finest scales. `share` sets its length; see `_lengths`."""
    return _factor(positions, _matern, _lengths(positions, share))


def smooth(positions: Positions, share: float) -> Array:
    """Structure everywhere, with nothing much finer than its length."""
    return _factor(positions, _gaussian, _lengths(positions, share))


def local(positions: Positions, width: float) -> Array:
    """A peak, dip or step of this width, at each of a grid of places: [place, bin, mode]."""
    centres = [np.arange(0.5, _span(along), width) for along in positions]
    bins, places = (np.meshgrid(*grid, indexing="ij") for grid in (positions, centres))
    offsets = [
        (at.ravel(order="F") - centre.ravel()[:, None]) / width
        for at, centre in zip(bins, places, strict=True)
    ]
    window = _gaussian(np.sqrt(sum(offset**2 for offset in offsets)))
    modes = [window]
    for offset in offsets:
        hermite = np.polynomial.hermite_e.hermevander(
            np.sqrt(2) * offset, len(_HERMITE_SPREADS) - 1
        )
        for order, spread in enumerate(_HERMITE_SPREADS[1:], 1):
            modes.append(spread * window * hermite[..., order] / math.sqrt(math.factorial(order)))
    return np.stack(modes, axis=-1)
