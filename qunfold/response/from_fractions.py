"""A response from a matrix, with its efficiency and its purity as histograms of their own."""

from dataclasses import replace

import numpy as np

from qunfold.core.arrays import Array, divide
from qunfold.core.binning import Binning
from qunfold.core.errors import Doubt, QunfoldError
from qunfold.core.histogram import Histogram
from qunfold.core.matrix_checks import ROUNDING
from qunfold.core.spectrum import Spectrum
from qunfold.response.matrix import MatrixModel, Tally
from qunfold.response.migration import Flow, Migration, from_migration
from qunfold.response.probabilities_or_entries import (
    BY_ROWS,
    can_be_probabilities,
    has_normalised_rows,
)

# No scale factor takes an efficiency this far above 1, and no percentage is so small.
_MOST_FRACTION = 1.5
# The sums of a matrix that was printed with two or three digits are off by up to this.
_ROUNDED = 0.015


def from_fractions(
    migration: Histogram,
    totals: tuple[Histogram | None, Histogram | None],
    fractions: tuple[Histogram | None, Histogram | None],
    flow: Flow,
) -> Migration:
    """The cells, misses and fakes that give these fractions and their errors.

    Args:
        totals: the truth and the reco histogram.
        fractions: the efficiency and the purity.
    """
    (truth, reco), (given_efficiency, given_purity) = totals, fractions
    alone = from_migration(migration, None, None, flow)
    model = alone.model
    cells, variances = model.spread(model.cells.values), model.spread(model.cells.variances)
    efficiency = _fraction(given_efficiency, alone.true, cells.sum(axis=0), "efficiency")
    purity = _fraction(given_purity, alone.measured, cells.sum(axis=1), "purity")
    is_normalised, notes = _is_normalised(cells), list[str]()
    if reco and is_normalised and not purity:
        raise QunfoldError("A normalised matrix tells no fakes from `reco`. Give the purity.")
    if is_normalised:
        shape = truth and _on_side(truth, alone.true, "truth")
        generated = shape.values if shape else np.ones(alone.true.size)
        scale, notes = _to_probabilities(cells.sum(axis=0), efficiency)
        cells = cells * scale * generated
        variances = variances * (scale * generated) ** 2 * (not migration.is_unweighted)
        misses = Tally(generated - cells.sum(axis=0), np.zeros(len(generated)))
        fakes, true = Tally.empty(len(cells)), shape.binning if shape else alone.true
    else:
        whole = from_migration(migration, truth, reco, flow)
        model, true, notes = whole.model, whole.true, list(whole.notes)
        misses, fakes, alone = model.misses, model.unmatched, whole
    if truth and efficiency and not is_normalised:
        _check_agrees(efficiency, cells.sum(axis=0), _on_side(truth, true, "truth"), "efficiency")
    if reco and purity and (truth or not is_normalised):
        _check_agrees(purity, cells.sum(axis=1), _on_side(reco, alone.measured, "reco"), "purity")
    if efficiency:
        lost = _rest(Tally(cells.sum(axis=0), variances.sum(axis=0)), efficiency)
        misses = Tally(misses.values if is_normalised else lost.values, lost.variances)
        true = true if true.has_edges and len(true.axes) > 1 else efficiency.binning
    if purity:
        fakes = _rest(Tally(cells.sum(axis=1), variances.sum(axis=1)), purity)
    return Migration(
        MatrixModel.of_arrays(cells, variances, misses, fakes),
        purity.binning if purity else alone.measured,
        true,
        notes=tuple(notes),
        has_purity=purity is not None,
    )


def _on_side(given: Histogram, side: Binning, name: str) -> Spectrum:
    """Its contents, on whichever of its own bins and the matrix's says more."""
    given = given if given.sides else Histogram.of_array(np.full(side.size, given.values))
    flat = given.on_labels(side).flattened(f"The {name}", side.flow)
    flat.binning.check_same(side, f"the {name}", "the migration matrix")
    is_better = len(flat.binning.axes) > len(side.axes)
    titled = side if any(side.titles) else side.with_titles(flat.binning.titles)
    return replace(flat, binning=flat.binning if is_better else titled)


def _fraction(given: Histogram | None, side: Binning, sums: Array, name: str) -> Spectrum | None:
    if given is None:
        return None
    flat = _on_side(given, side, name)
    is_bad = (sums != 0) & ((flat.values <= 0) | (flat.values > _MOST_FRACTION))
    if is_bad.any():
        raise QunfoldError(
            f"The {name} is not between 0 and 1 in bins {flat.binning.name_bins(is_bad)}, which "
            "the matrix fills. Give it as a fraction, and not in percent or as its inverse."
        )
    # Without errors of its own, a histogram claims those of counts.
    return replace(flat, variances=flat.variances * (not given.is_unweighted))


def _check_agrees(fraction: Spectrum, matched: Array, total: Spectrum, name: str) -> None:
    """A fraction and the total that it is of say the same, so neither may contradict the other."""
    implied = divide(matched, total.values)
    differs = (matched != 0) & ~np.isclose(fraction.values, implied, _ROUNDED, _ROUNDED / 3)
    if differs.any():
        place, of_all = differs.argmax(), "reco" if name == "purity" else "truth"
        raise QunfoldError(
            f"The {name} disagrees with the matrix over its {of_all}"
            f" in bins {fraction.binning.name_bins(differs)}: it is {fraction.values[place]:.4g} "
            f"against {implied[place]:.4g} in the first. Give only the one that is right."
        )


def purity_of(purity: Histogram | None, fake_fraction: Histogram | None) -> Histogram | None:
    """The purity, from whichever of the two was given."""
    if fake_fraction is None:
        return purity
    if purity is not None:
        raise QunfoldError("The purity is 1 less the fake fraction. Give one of them.")
    values = fake_fraction.values
    if fake_fraction.in_range.min() < 0 or fake_fraction.in_range.max() > 1:
        raise QunfoldError("The fake fraction must lie between 0 and 1, and not be in percent.")
    variances = 1 - values if fake_fraction.is_unweighted else fake_fraction.variances
    return replace(fake_fraction, values=1 - values, variances=np.abs(variances))


def _is_normalised(cells: Array) -> bool:
    columns = cells.sum(axis=0)
    if any(np.allclose(columns[columns > 0], whole, _ROUNDED) for whole in (1, 100)):
        return True
    if has_normalised_rows(cells):
        raise QunfoldError(BY_ROWS)
    return can_be_probabilities(cells) and bool(np.median(columns) > 0.2 * columns.max() > 0.04)


def _to_probabilities(sums: Array, efficiency: Spectrum | None) -> tuple[Array, list[str]]:
    """The factor on each column that makes it P(measured | true), and any doubt about that."""
    wanted = np.ones(len(sums)) if efficiency is None else efficiency.values
    filled = sums[sums > 0]
    if any(np.allclose(filled, whole, _ROUNDED) for whole in (1, 100)):
        text = (
            "The matrix is normalised in each true bin and has no efficiency, so that is taken to "
            "be 1. If entries are lost, give the `efficiency`."
        )
        return divide(wanted, sums), [Doubt("response_normalisation", text)] * (efficiency is None)
    if efficiency is None or np.allclose(sums, wanted, atol=10 * ROUNDING):
        return np.ones(len(sums)), []
    return wanted, [
        Doubt(
            "response_normalisation",
            f"The matrix's true bins sum to as little as {sums[sums > 0].min():.3g}, and are "
            "multiplied by the efficiency as they are. If that counts a loss twice, normalise "
            "them.",
        )
    ]


def _rest(matched: Tally, fraction: Spectrum) -> Tally:
    """The misses or fakes beside which the matched entries are that fraction, with its error."""
    share = fraction.values
    total = divide(matched.values, share)
    rest = np.where(share > 0, total - matched.values, 0.0)
    if not fraction.variances.any():
        return Tally(rest, np.abs(rest) * divide(matched.variances, np.abs(matched.values)))
    missing = fraction.variances * total**2 - (1 - share) ** 2 * matched.variances
    return Tally(rest, divide(missing.clip(0), share**2))
