"""Expectation values to the end of a study: their model's error, few shots, bases and purities."""

import itertools
import warnings
from functools import reduce

import numpy as np
import pytest
from pytest import approx
from qiskit.quantum_info import Pauli, SparsePauliOp, partial_trace, random_statevector

import qunfold as qu
from analysis.validation import quantum_studies as studies
from analysis.validation.quantum_studies import _counts as counts_of

ONE = np.array([[0.98, 0.05], [0.02, 0.95]])
TURNS = {"X": np.array([[1, 1], [1, -1]]) / 2**0.5, "Y": np.array([[1, -1j], [1, 1j]]) / 2**0.5}


def with_crosstalk(width, strength):
    """[prepared, measured], where a qubit flips more often if the next one is 1."""
    states = np.arange(2**width)
    columns = np.ones((2**width, 2**width))
    for bit in range(width):
        rate = (np.where(states >> bit & 1, 0.03, 0.01) * (1 + strength * (states >> bit + 1 & 1)))[
            :, None
        ]
        columns *= np.where((states[:, None] ^ states) >> bit & 1, rate, 1 - rate)
    return columns


def calibration_of(columns, states, shots, rng):
    width = len(columns).bit_length() - 1
    return {f"{s:0{width}b}": counts_of(rng.multinomial(shots, columns[s])) for s in states}


def in_basis(state, basis, shots, rng):
    turn = reduce(np.kron, [TURNS.get(letter, np.eye(2)) for letter in basis])
    chances = reduce(np.kron, [ONE] * len(basis)) @ np.abs(turn @ state.data) ** 2
    return counts_of(rng.multinomial(shots, chances / chances.sum()))


def test_the_models_error_covers_crosstalk_and_adds_nothing_without_it():
    columns = with_crosstalk(10, 0.3)
    found = np.hstack([studies.parities(seed, columns, 10, 30_000) for seed in range(10)])
    with_it, without = (np.abs(found[:2]) < 1).mean(axis=1)
    assert without < 0.5 and 0.58 < with_it < 0.85
    assert studies.parities(0, studies.independent_columns(0), 10)[2] == approx(1)


def test_the_models_error_is_the_same_from_a_config_and_for_selected_qubits(tmp_path):
    import json

    rng, columns = np.random.default_rng(0), with_crosstalk(4, 1.0)
    calibration = calibration_of(columns, range(16), 20_000, rng)
    steps = [calibration_of(columns, [5], 5000, rng)["0101"] for _ in range(2)]
    for name, content in {"cal": calibration, "a": steps[0], "b": steps[1]}.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    (tmp_path / "run.yaml").write_text(
        "version: 1\nresponse: {file: cal.json, model: per_qubit}\n"
        "series: {measurements: [a.json, b.json]}\nobservables: [{name: P, terms: {IIZZ: 1}}]\n"
    )
    for stage in ("fill", "unfold"):
        qu.run(tmp_path / "run.yaml", tmp_path / "out", only=stage)
    response = qu.Response.from_calibration(calibration, model="per_qubit")
    wanted = qu.expectations(steps, response, "IIZZ").covariances["readout_model"]
    stored = qu.read_expectations(tmp_path / "out" / "unfolded.root").covariances["readout_model"]
    assert stored == approx(wanted) and wanted[0, 1] == approx(wanted[0, 0], rel=0.01) != 0
    few = qu.expectations([{"01": 900, "00": 50}], response.select([0, 1]), "ZZ")
    assert few.covariances["readout_model"][0, 0] == approx(wanted[0, 0])


def test_a_model_that_the_calibration_cannot_test_warns_and_recommends_twirling():
    rng, columns = np.random.default_rng(0), with_crosstalk(3, 0.0)
    two = calibration_of(columns, [0, 7], 4000, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (note,) = qu.Response.from_calibration(two).warnings
    assert note.code == "untested_model" and "Twirl" in note
    assert not qu.Response.from_calibration(two, model="per_qubit").warnings
    response = qu.Response.from_calibration(calibration_of(columns, range(8), 2000, rng))
    qu.expectation(counts_of(rng.multinomial(2000, columns[0])), response, "ZZZ")
    with pytest.warns(qu.QunfoldWarning, match="more precise than the calibration.*Twirl"):
        qu.expectation(counts_of(rng.multinomial(100_000, columns[0])), response, "ZZZ")


@pytest.mark.parametrize("is_basis", [True, False])
def test_fifty_shots_cover(is_basis):
    pulls = np.abs(np.vstack([studies.few_shots(seed, is_basis) for seed in range(40)]))
    assert (pulls < 1).mean() > 0.62 and (pulls < 3).mean() > 0.99


def test_shots_that_all_agree_have_the_readouts_noise_and_one_shot_more():
    response, step = qu.Response.from_qubits([ONE]), 2 / 0.93
    found = qu.expectation({"0": 100}, response, "Z")
    assert found.error == approx(step * (100 * 0.02 * 0.98 + 1) ** 0.5 / 100)
    assert qu.expectation({"0": 100}, response, {"0": 1, "1": 1}).error == 0


def test_inside_a_sector_only_a_constant_has_no_error():
    response = qu.Response.from_qubits([ONE] * 6)
    counts = qu.apply_readout({"000111": 2000}, response, 0)
    total = {"I" * bit + "Z" + "I" * (5 - bit): 1 for bit in range(6)}
    found = qu.expectations([counts], response, ["IIIIIZ", "ZZZZZZ", total], sector=qu.Sector(3))
    assert found.errors[0, 0] > 2 / 2000 and found.errors[0, 1:].tolist() == [0, 0]


def test_an_impossible_value_warns():
    with pytest.warns(qu.QunfoldWarning, match="far outside its observable's range, -1 to 1"):
        qu.expectation({"1": 9900, "0": 100}, qu.Response.from_qubits([ONE]), "Z")


@pytest.mark.parametrize("kind", ["clusters", "full", "twirled"])
@pytest.mark.parametrize("sector", [None, qu.Sector(parity=0)])
def test_a_function_of_the_string_equals_its_sum_of_letters(kind, sector):
    rng, columns = np.random.default_rng(1), with_crosstalk(3, 1.0)
    calibration = calibration_of(columns, range(8), 3000, rng)
    if kind == "twirled":
        response = qu.Response.from_twirled(calibration["000"])
    else:
        response = qu.Response.from_calibration(
            calibration, model=[[0, 2], [1]] if kind == "clusters" else kind
        )
    counts = counts_of(rng.multinomial(3000, rng.dirichlet([9] * 8)))

    def function(string):
        return 2 * (string[0] == "1") + (-1) ** string[1:].count("1")

    found = qu.expectations([counts], response, [function, {"1II": 2, "IZZ": 1}], sector=sector)
    assert found.labels[0] == "function" and found.values[0, 0] == approx(found.values[0, 1])
    for covariance in found.covariances.values():
        assert covariance == approx(np.full((2, 2), covariance[1, 1]), abs=1e-15)


def test_functions_that_cannot_be_used_are_refused():
    response = qu.Response.from_qubits([ONE] * 21)
    with pytest.raises(qu.QunfoldError, match="may have 20 qubits"):
        qu.expectation({"0" * 21: 9}, response, len)
    with pytest.raises(qu.QunfoldError, match="one real number"):
        qu.expectation({"0": 9}, response.select([0]), str)
    found = qu.expectations([{"0": 90, "1": 50}], response.select([0]), "Z")
    with pytest.raises(qu.QunfoldError, match="cannot be differentiated"):
        found.apply(np.sign)


@pytest.mark.parametrize("shots", [1, 300])
def test_bases_and_shadows_agree_with_toys_that_redraw_the_calibration(shots):
    rng, state = np.random.default_rng(shots), random_statevector(8, seed=2)
    observables = [Pauli("IXY"), SparsePauliOp(["ZIZ", "XXI", "IIY", "III"], [1, -2, 1, 3])]
    exact = [state.expectation_value(one).real for one in observables]
    known, every = (
        qu.Response.from_qubits([ONE] * 3, shots=300),
        [*map("".join, itertools.product("XYZ", repeat=3))],
    )
    pulls = []
    for seed in range(150):
        drawn = rng.multinomial(600, [1 / 27] * 27) if shots == 1 else [shots] * 27
        taken = [(b, in_basis(state, b, n, rng)) for b, n in zip(every, drawn, strict=True) if n]
        found = qu.expectations([qu.Bases(taken)], known.replica(seed), observables)
        pulls.append((found.values[0] - exact) / found.errors[0])
    assert np.mean(pulls, axis=0) == approx(0, abs=0.3) and np.std(pulls, axis=0) == approx(
        1, abs=0.2
    )


def test_bases_that_cannot_give_an_observable_are_refused():
    response, state = qu.Response.from_qubits([ONE] * 2), qu.Bases({"XZ": {"00": 50, "01": 50}})
    with pytest.raises(qu.QunfoldError, match="No basis measures YZ"):
        qu.expectation(state, response, {"XI": 1, "YZ": 1})
    with pytest.raises(qu.QunfoldError, match="sector cannot"):
        qu.expectation(state, response, "XZ", sector=qu.Sector(1))
    with pytest.raises(qu.QunfoldError, match="letter for each of 2 bits"):
        qu.expectation(qu.Bases({"X": {"00": 5}}), response, "XI")
    with pytest.raises(qu.QunfoldError, match="X, Y or Z"):
        qu.Bases({"XI": {"00": 5}})


def test_purities_have_standard_pulls():
    pulls = [studies.purity_pull(seed, 3, unitaries=100, shots=30) for seed in range(60)]
    assert abs(np.mean(pulls)) < 0.4 and 0.75 < np.std(pulls) < 1.3


@pytest.mark.parametrize("clusters", [[(0,), (1,), (2,)], [(0, 1), (2,)]])
def test_the_purity_of_a_subsystem_is_that_of_the_partial_trace(clusters):
    rng, state = np.random.default_rng(0), random_statevector(8, seed=1)
    counts = [in_basis(state, b, 10**7, rng) for b in itertools.product("XYZ", repeat=3)]
    response = qu.Response.from_clusters({c: reduce(np.kron, [ONE] * len(c)) for c in clusters})
    for kept, rest in ([0], [1, 2]), ([2, 1], [0]), ([0, 1, 2], []):
        exact = partial_trace(state, rest).purity().real
        assert qu.purity(counts, response, kept).value == approx(exact, abs=2e-3)
    with pytest.raises(qu.QunfoldError, match="at least 8"):
        qu.purity(counts[:3], response)
