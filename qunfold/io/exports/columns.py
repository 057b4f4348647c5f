"""The columns that say which bin a row of a table is."""

from typing import TypeAlias

import numpy as np

from qunfold.result.result import Result, to_unfolded

# For each bin its range on one axis, or its label.
BinColumn: TypeAlias = list[tuple[float, float]] | list[str]


def bin_columns(result: Result) -> dict[str, BinColumn]:
    """By the name of each axis the ranges of all flat bins, or else their labels."""
    binning = to_unfolded(result).binning
    if not binning.axes:
        return {"state" if binning.width else "bin": list(result.labels)}
    lettered = zip(binning.axes, "xyzuvw", strict=False)
    names = [axis.label or axis.name or letter for axis, letter in lettered]
    if len(set(names)) < len(names):
        names = [f"{name} ({place})" for place, name in enumerate(names)]
    places = np.unravel_index(np.arange(binning.size), binning.shape, order="F")
    columns: dict[str, BinColumn] = {}
    for name, axis, along in zip(names, binning.axes, places, strict=True):
        ranges = axis.ranges(binning.flow)
        columns[name] = [ranges[index] for index in along]
    return columns
