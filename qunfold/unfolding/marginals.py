"""The distribution of a few qubits out of any number."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from qunfold.core.binning import Binning
from qunfold.core.errors import QunfoldError, to_doubts, warn
from qunfold.core.progress import step
from qunfold.methods import Invert
from qunfold.methods.base import Method
from qunfold.readout import bits
from qunfold.readout.counts import Counts
from qunfold.readout.keys import QubitsLike, places_of, qubit_list
from qunfold.readout.observables import Term
from qunfold.response.measured import Measured, MeasuredLike, to_measured
from qunfold.response.response import Response, to_response
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty
from qunfold.uncertainty.settings import SELECTABLE
from qunfold.unfolding.arguments import pose
from qunfold.unfolding.diagnostics.diagnose import Checks
from qunfold.unfolding.diagnostics.input_warnings import doubts_about
from qunfold.unfolding.expectations.joint_means import joint_means
from qunfold.unfolding.expectations.shot_estimates import Reading
from qunfold.unfolding.result.result import Result
from qunfold.unfolding.unfold import as_call, unfold

# Each of the 256 states then takes its own pass over the shots.
_MOST_IN_SECTOR = 8


@step("Marginal")
def marginal(
    counts: MeasuredLike,
    response: Response,
    qubits: QubitsLike,
    method: Method | None = None,
    **options: Any,
) -> Result:
    """Unfold the distribution of a few qubits out of any number.

    With a sector all qubits matter, and the distribution is that of the exact inverse.

    Args:
        counts, response, method, options: as in `unfold`.
        qubits: those to keep. Bit i of the result is that of `qubits[i]`.

    Example:
        >>> import qunfold as qu
        >>> response = qu.Response.from_qubits([[[0.9, 0.2], [0.1, 0.8]]] * 2)
        >>> counts = {"00": 425, "01": 125, "10": 125, "11": 325}
        >>> qu.marginal(counts, response, [0], qu.Invert()).values.round()
        array([500., 500.])
    """
    wanted = qubit_list(qubits, may_repeat=True)
    if options.get("sector") is not None:
        return _in_sector(counts, response, wanted, method, options)
    reduced, selected = whole_clusters(counts, response, wanted)
    result = unfold(reduced, selected, method, **options)
    return result if len(selected.qubits) == len(wanted) else result.marginal(range(len(wanted)))


def _in_sector(
    counts: MeasuredLike,
    response: Response,
    qubits: Sequence[int],
    method: Method | None,
    options: Mapping[str, Any],
) -> Result:
    """Each state of the few qubits is a projector, of which `expectations` gives the mean."""
    if method is not None and not isinstance(method, Invert):
        raise QunfoldError("A marginal inside a sector is inverted. Leave out the method.")
    if len(qubits) > _MOST_IN_SECTOR:
        raise QunfoldError(f"A marginal inside a sector has at most {_MOST_IN_SECTOR} qubits.")
    measured = to_measured(counts, "The measured histogram")
    problem, _, settings = pose(as_call(measured, response, Invert(), options))
    binned, sector = response._matched_to(measured), problem.sector
    assert sector is not None
    positions, states = (
        places_of(binned.select(qubit_list(qubits)).qubits, binned.qubits),
        bits.all_states(len(qubits)).tolist(),
    )
    projectors = [
        [Term(1.0, tuple(sorted(zip(positions, map(str, state), strict=True))))] for state in states
    ]
    reading = Reading.of_measured(measured, binned).asking(projectors, range(len(states)))
    means = joint_means([reading], binned, sector.allowed, options.get("variations", ()))
    shots, wanted = reading.shots.counts.sum(), settings.uncertainties
    budget = {
        name: Uncertainty.of_covariance(shots**2 * covariance[:-1, :-1])
        for name, covariance in means.covariances.items()
        if name in wanted or (wanted and name not in SELECTABLE)
    }
    bins = ReportedBins(Binning.of_bits(len(qubits)), qubits=tuple(qubits))
    checks, values = Checks(outside=(sector.outside, sector.error)), shots * means.values[:-1]
    warn(means.notes)
    seed = settings.seed
    return Result(values, Invert(), to_doubts(means.notes), bins, budget, checks, None, seed)


def whole_clusters(
    counts: MeasuredLike, response: Response, qubits: Sequence[int]
) -> tuple[Counts, Response]:
    """Counts and response of some qubits, followed by their partners in clusters."""
    measured = to_measured(counts, "The measured histogram")
    binned = to_response(response)._matched_to(measured)
    # Under a twirl, no qubit's errors depend on another's state.
    clusters = binned.clusters if binned._twirl is None else ()
    partners = [q for cluster in clusters if set(cluster) & set(qubits) for q in cluster]
    selected = binned.select([*qubits, *(qubit for qubit in partners if qubit not in qubits)])
    return counts_of_qubits(measured, binned, selected.qubits), selected


def counts_of_qubits(measured: Measured, response: Response, qubits: Sequence[int]) -> Counts:
    """Counts of all of a response's qubits, summed over all but some."""
    counts, notes = response._bit_counts(measured)
    warn(notes)
    source = measured if isinstance(measured, Counts) else Counts.of_bits(counts)
    kept = source.of_positions(counts, places_of(qubits, response.qubits), None)
    # Summed counts still look like probabilities if they did, and are warned of then.
    doubts = doubts_about(measured, response, has_errors=True)
    return replace(kept, notes=tuple(doubts))
