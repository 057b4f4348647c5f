"""The settings of IBU on observed strings, from the mildest correction to the most decided."""

from dataclasses import replace

import numpy as np

from qunfold.methods import IBU
from qunfold.qubits.sparse.estimator import SparseProblem
from qunfold.uncertainty.reported_bins import LISTED_QUBITS

# Pairs of iterations and sparsity. A scan tells them apart by their iterations, so no two may
# share those. All are judgements, which the distances that `make bench` prints bear out.
_Steps = tuple[tuple[int, float], ...]

# Few iterations with some sparsity damp the noise of strings that hold only a few shots.
_DAMPED: _Steps = (
    (1, 0.0),
    (2, 0.25),
    (3, 0.5),
    (4, 1.0),
    (5, 1.0),
    (7, 2.0),
    (10, 2.0),
    (14, 4.0),
    (20, 8.0),
    (30, 16.0),
)
# A sector tells more than the inverse that the stopping rule goes by, so the choice is narrower.
_IN_SECTOR: _Steps = ((3, 0.5), (4, 1.0), (7, 2.0))
# Plain iterations do most of the work where this share of the shots is read rightly, and no more
# than this share is in strings that were seen once.
_MOSTLY_RIGHT, _SEEN_ONCE = 0.55, 0.03
_PLAIN = (1, 2, 4, 10)
_PATIENT: _Steps = ((18, 0.5), (19, 1.0), (20, 2.0), (22, 4.0), (25, 8.0), (30, 16.0))
# An empty string keeps about 1 / iterations of the shots that are misread as it. Beside a string
# that was read more often than this, more iterations are needed to bring that below their noise.
_FULL_STRING = 1e4


def _steps(problem: SparseProblem) -> _Steps:
    if problem.sector is not None:
        return _IN_SECTOR
    counts = problem.signal.counts.clip(0)
    patience = max(counts.max(initial=0.0) / _FULL_STRING, 1.0) ** 0.5
    # Where most states were seen, they are not empty, and sparsity would only erase them.
    is_filled = 2 * len(problem.strings) > 2**problem.readout.width
    is_thin = counts[counts < 1.5].sum() > _SEEN_ONCE * counts.sum()
    is_noisy = problem.readout.chance_of_no_flip <= _MOSTLY_RIGHT
    if is_noisy or (is_thin and patience == 1 and not is_filled):
        return _DAMPED
    extra = round(_PATIENT[-1][0] * (patience - 1))
    doublings = int(np.ceil(np.log2(1 + extra / _PLAIN[-1])))
    plain = (*_PLAIN[:-1], *np.geomspace(_PLAIN[-1], _PLAIN[-1] + extra, doublings + 1).round())
    later = ((_PATIENT[-1][0], 0.0),) if is_filled else _PATIENT
    return (*((int(n), 0.0) for n in plain), *((n + extra, own) for n, own in later))


def schedule(method: IBU, problem: SparseProblem) -> list[IBU]:
    """The settings to choose from; those that the user fixed stay as they are."""
    support = method.support
    if support == "auto":
        is_listed = problem.readout.width <= LISTED_QUBITS and problem.sector is None
        support = "listed" if is_listed else "observed"
    settings = dict.fromkeys(
        (
            iterations if isinstance(method.iterations, str) else method.iterations,
            sparsity if isinstance(method.sparsity, str) else method.sparsity,
        )
        for iterations, sparsity in _steps(problem)
    )
    return [replace(method, iterations=n, sparsity=s, support=support) for n, s in settings]
