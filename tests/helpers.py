"""Inputs that several test modules use."""

import json
from functools import cache, reduce
from pathlib import Path

import hist
import numpy as np
import pytest

import qunfold as qu

PROJECT = Path(__file__).parent.parent
REFERENCE = PROJECT / "tests" / "data" / "reference"
SHARED = PROJECT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the outside data in ../shared")

A = np.array([[0.9, 0.2], [0.1, 0.8]])


def flip(up, down):
    return np.array([[1 - up, down], [up, 1 - down]])


def kron(matrices):
    """The full matrix of per-qubit matrices, bit 0 first."""
    return reduce(np.kron, reversed(list(matrices)))


def as_counts(vector):
    width = len(vector).bit_length() - 1
    return {format(i, f"0{width}b"): value for i, value in enumerate(vector) if value}


def close(ours, theirs, tolerance=1e-8):
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    assert ours.shape == theirs.shape
    assert np.abs(ours - theirs).max() <= tolerance * np.abs(theirs).max()


def histogram(values, variances, edges, flow=False):
    """A weighted histogram from flat contents, the first axis fastest."""
    made = hist.Hist(*map(hist.axis.Variable, edges), storage=hist.storage.Weight())
    view = made.view(flow=flow)
    view["value"] = np.reshape(values, view.shape, order="F")
    view["variance"] = np.reshape(variances, view.shape, order="F")
    return made


def symmetric(rows):
    matrix = np.zeros((len(rows), len(rows)))
    matrix[np.tril_indices(len(rows))] = np.concatenate(rows)
    return matrix + np.tril(matrix, -1).T


@cache
def case(name):
    return json.loads(next(REFERENCE.glob(f"{name}*.json")).read_text())


def case_inputs(name):
    """The measured histogram and the response of a reference case."""
    given = case(name)["inputs"]
    flow, true_edges, edges = given["flow_bins"], given["truth_edges"], given["measured_edges"]
    cells, spread = np.array(given["response"]), np.array(given["response_variances"])
    both = edges + true_edges if len(edges) == 1 else [np.arange(n + 1) for n in cells.shape]
    truth = histogram(given["truth"], spread.sum(0) + given["misses_variances"], true_edges, flow)
    reco = histogram(given["reco"], spread.sum(1) + given["fakes_variances"], edges, flow)
    response = qu.Response(histogram(cells, spread, both, flow), truth=truth, reco=reco, flow=flow)
    return histogram(given["measured"], given["measured_variances"], edges, flow), response


def assert_same_result(read, made):
    """Everything that a result offers, to the last bit."""
    assert repr(read) == repr(made)
    for name in ("method", "labels", "warnings", "propagation"):
        assert getattr(read, name) == getattr(made, name)
    assert read._checks.fit == made._checks.fit
    assert read._checks.condition_number == made._checks.condition_number
    assert read._binning == made._binning
    assert np.array_equal(read._checks.folded, made._checks.folded)
    for name in ("values", "covariance_bins", "resolution"):
        assert np.array_equal(getattr(read, name), getattr(made, name))
    assert np.array_equal(read._smearing.remainder, made._smearing.remainder)
    assert np.array_equal(read._smearing.jacobian, made._smearing.jacobian)
    for name, own in made._budget.items():
        assert np.array_equal(read._budget[name].shifts, own.shifts)
        assert read._budget[name].is_ensemble == own.is_ensemble
    pairs = [
        (getattr(read, name), getattr(made, name))
        for name in ("covariances", "variances", "diagnostics")
    ]
    if made._scan:
        pairs.append((read.scan.curves, made.scan.curves))
    for ours, theirs in pairs:
        assert list(ours) == list(theirs)
        assert all(np.array_equal(ours[key], theirs[key]) for key in theirs)
