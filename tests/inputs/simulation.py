"""A simulation of four bins with misses and fakes, and data for it."""

import numpy as np
from scipy.special import ndtr

import qunfold as qu

CELLS = np.array([[700, 150, 10, 0], [200, 600, 180, 20], [15, 170, 650, 210], [0, 12, 140, 720.0]])
MISSES, FAKES = np.array([90, 60, 50, 30.0]), np.array([80, 40, 20, 10.0])
DATA = np.array([900, 1400, 1100, 500.0])


def simulated(counts):
    cells, misses, fakes = counts[:16].reshape(4, 4), counts[16:20], counts[20:]
    return qu.Response(cells, truth=cells.sum(0) + misses, reco=cells.sum(1) + fakes)


COUNTS = np.concatenate([CELLS.ravel(), MISSES, FAKES])


def values(*arguments, **options):
    return qu.unfold(*arguments, uncertainties=(), **options).values


def smeared(truth, width):
    """Gaussian smearing over bins of unit width; what leaves the range is missed."""
    edges = np.arange(len(truth) + 1)
    chances = np.diff(ndtr((edges[:, None] - edges[:-1] - 0.5) / width), axis=0)
    return qu.Response(chances * truth, truth=truth)
