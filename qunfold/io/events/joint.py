"""Histograms of the same events, with their joint covariance."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, Indices
from qunfold.core.binning import Binning
from qunfold.core.errors import check_choice
from qunfold.core.histogram import Histogram
from qunfold.io.events.trees import Sizes

if TYPE_CHECKING:
    import hist


class JointFiller:
    """The sum over events of c c^T, where c is what one event puts into all bins of all spectra."""

    def __init__(self, binnings: Sequence[Binning]) -> None:
        self.binnings, self.size = binnings, sum(binning.size for binning in binnings)
        limits.check_matrix(self.size, self.size)
        self.values, self.covariance = np.zeros(self.size), np.zeros((self.size, self.size))

    def fill(self, spectra: Sequence[tuple[Indices, Array, Sizes]]) -> None:
        """For each spectrum: its entries' bins or -1, their weights, and each event's number."""
        from scipy.sparse import csr_array, hstack

        by_event = []
        for (bins, weights, sizes), binning in zip(spectra, self.binnings, strict=True):
            counted = np.append(0, np.cumsum(bins >= 0))
            starts = counted if sizes is None else counted[np.append(0, np.cumsum(sizes))]
            entries = weights[bins >= 0].astype(np.float64), bins[bins >= 0], starts
            by_event.append(csr_array(entries, shape=(len(starts) - 1, binning.size)))
        contents = hstack(by_event, format="csr") if len(by_event) > 1 else by_event[0]
        self.values += np.bincount(contents.indices, contents.data, self.size)
        self.covariance += (contents.T.tocsr() @ contents).toarray()

    def add(self, other: JointFiller) -> None:
        """Add the events of another file."""
        self.values += other.values
        self.covariance += other.covariance


class JointHistograms(Mapping[str, "hist.Hist[Any]"]):
    """Histograms by name, and their joint covariance. Made by `Events.joint`."""

    def __init__(self, names: Sequence[str], filled: JointFiller) -> None:
        self._binnings, self._filled = dict(zip(names, filled.binnings, strict=True)), filled
        ends = np.cumsum([binning.size for binning in filled.binnings])
        self._bins = dict(zip(names, np.split(np.arange(filled.size), ends[:-1]), strict=True))

    def _places(self, names: Sequence[str]) -> Indices:
        for name in names:
            check_choice("spectrum", name, self._bins)
        return np.concatenate([self._bins[name] for name in names or self._bins])

    def contents(self, *names: str) -> Array:
        """The flat bins of some spectra, one after another; by default of all."""
        return self._filled.values[self._places(names)]

    def covariance(self, *names: str) -> Array:
        """The covariance of those."""
        bins = self._places(names)
        return np.asarray(self._filled.covariance[np.ix_(bins, bins)])

    def __getitem__(self, name: str) -> hist.Hist[Any]:
        values, variances = self._filled.values[self._bins[name]], np.diag(self.covariance(name))
        return Histogram.of_flat(self._binnings[name], values, variances).to_hist()

    def __iter__(self) -> Iterator[str]:
        return iter(self._bins)

    def __len__(self) -> int:
        return len(self._bins)

    def __repr__(self) -> str:
        return f"<JointHistograms {list(self)}>"
