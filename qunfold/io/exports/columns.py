"""The columns that say which bin a row of a table is."""

from typing import TypeAlias

from qunfold.result.result import Result

# For each bin its range on one axis, or its label.
BinColumn: TypeAlias = list[tuple[float, float]] | list[str]


def bin_columns(result: Result) -> dict[str, BinColumn]:
    """By the name of each axis the ranges of all flat bins, or else their labels."""
    binning = result._binning
    if not binning.titles:
        return {"state" if binning.width else "bin": list(result.labels)}
    names = [title or letter for title, letter in zip(binning.titles, "xyzuvw", strict=False)]
    if len(set(names)) < len(names):
        names = [f"{name} ({place})" for place, name in enumerate(names)]
    by_axis = binning.bounds().swapaxes(0, 1).tolist()
    return {name: list(map(tuple, own)) for name, own in zip(names, by_axis, strict=True)}
