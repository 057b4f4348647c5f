"""`Bases`: one state that was measured in several bases, as for an energy or a classical shadow."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from qunfold.core.errors import QunfoldError, located
from qunfold.readout.counts import Counts, CountsLike, to_counts


class Bases:
    """A measurement for `expectation` and `expectations`, whose observables may hold X and Y.

    Each Pauli string is estimated from all shots whose basis agrees with it on its own qubits.

    Args:
        counts: {basis: counts}, or a list of such pairs, in which a basis may stand again. A basis
            has X, Y or Z for each bit, with bit 0 on the right. A 0 was read for the eigenvalue +1.

    Example:
        >>> import qunfold as qu
        >>> state = qu.Bases({"XX": {"00": 50, "11": 50}, "YY": {"01": 50, "10": 50}})
        >>> perfect = qu.Response.from_qubits([[[1, 0], [0, 1]]] * 2)
        >>> qu.expectation(state, perfect, {"XX": 1, "YY": -1}).value
        2.0
    """

    def __init__(self, counts: Mapping[str, CountsLike] | Iterable[tuple[str, CountsLike]]) -> None:
        try:
            pairs = [(a, b) for a, b in (counts.items() if isinstance(counts, Mapping) else counts)]
        except (TypeError, ValueError):
            pairs = []
        if not pairs:
            raise QunfoldError("Give the counts of each basis, as in {'XXZ': counts}.")
        self._taken: list[tuple[str, Counts]] = []
        for basis, given in pairs:
            with located(f"The basis {basis!r}"):
                if not isinstance(basis, str) or set(basis) - set("XYZ"):
                    raise QunfoldError("Write X, Y or Z for each bit.")
                if (typed := to_counts(given)) is None:
                    raise QunfoldError("Its counts must be by bit string.")
                self._taken.append((basis, typed))

    def __repr__(self) -> str:
        return f"Bases({len(self._taken)} measurements)"


def taken_in(bases: Bases) -> list[tuple[str, Counts]]:
    """Each basis with its counts."""
    return bases._taken  # noqa: SLF001 (the class is of this module)
