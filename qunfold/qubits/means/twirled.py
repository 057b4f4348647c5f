"""Means under a twirl, where each Z string is its parity in the data over that in the errors."""

from collections.abc import Sequence

import numpy as np

from qunfold.core.arrays import Array, root
from qunfold.core.errors import QunfoldError, listing
from qunfold.readout import bits
from qunfold.readout.observables import Letters, Terms, eigenvalues, products
from qunfold.readout.sectors import Allowed
from qunfold.readout.shots import Shots
from qunfold.readout.twirling import walsh_transform

# A product of k projectors is a sum of 2^k Z strings, as is a sector of k qubits.
MOST_PROJECTED = 20
# A parity that is divided by must lie this many of its errors above zero.
_RESOLVED = 3.0


def _of_function(
    shots: Shots, errors: Shots, under_z: Letters, positions: list[int], function: Array
) -> Array:
    """For Z letters times a function of other bits: the estimates, then the errors' influence."""
    signs = [products(under_z, own.rows) for own in (shots, errors)]
    states = [bits.to_indices(own.rows, positions) for own in (shots, errors)]
    in_data, in_errors = (
        walsh_transform(np.bincount(state, own.shares * sign, len(function)).astype(np.float64))
        for own, sign, state in zip((shots, errors), signs, states, strict=True)
    )
    weights = walsh_transform(function) / len(function)
    is_used = np.abs(weights) > 1e-12 * np.abs(weights).max()
    noise = root((1 - in_errors**2) / errors.counts.sum())
    if (is_used & (in_errors <= _RESOLVED * noise)).any():
        touched = sorted([*positions, *(bit for bit, _ in under_z)])
        raise QunfoldError(
            f"The readout leaves too little of the parity of bits {listing(touched)} for the "
            "calibration to resolve. Calibrate with more shots, or take fewer qubits."
        )
    inverse = is_used / np.where(is_used, in_errors, 1.0)
    estimates = signs[0] * walsh_transform(weights * inverse)[states[0]]
    influence = -signs[1] * walsh_transform(weights * in_data * inverse**2)[states[1]]
    return np.concatenate([estimates, influence])


def _of_term(shots: Shots, errors: Shots, letters: Letters) -> Array:
    projected = [bit for bit, letter in letters if letter != "Z"]
    if len(projected) > MOST_PROJECTED:
        raise QunfoldError(
            f"Under a twirl, a term may have at most {MOST_PROJECTED} letters 0 and 1. For the "
            "chance of a whole string, use unfold() with `strings`."
        )
    function = np.zeros(2 ** len(projected))
    function[sum(int(dict(letters)[bit]) << place for place, bit in enumerate(projected))] = 1.0
    under_z = tuple(own for own in letters if own[1] == "Z")
    return _of_function(shots, errors, under_z, projected, function)


def through_twirl(
    shots: Shots, errors: Shots, observables: Sequence[Terms], sector: Allowed | None
) -> tuple[Array, Array]:
    """Each row's estimate, and each error string's influence on the mean, as [observable, row]."""
    if sector is None:
        both = [
            sum(weight * _of_term(shots, errors, letters) for weight, letters in terms)
            for terms in observables
        ]
    else:
        states, every = bits.all_states(shots.width), list(range(shots.width))
        is_inside = sector.holds(states)
        both = [
            _of_function(shots, errors, (), every, eigenvalues(terms, states) * is_inside)
            for terms in observables
        ]
    estimates, influence = np.hsplit(np.array(both), [len(shots.counts)])
    return estimates, influence
