"""Past the full matrix: exact states, observed strings, clusters and expectation values."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from analysis.inputs import planted_device
from qunfold.readout.designs import calibration_states
from tests.helpers import as_counts, close, flip, kron


def qubits(width, seed=0):
    return [flip(*rates) for rates in np.random.default_rng(seed).uniform(0.005, 0.025, (width, 2))]


def ghz(width, shots=5000):
    return {"0" * width: shots, "1" * width: shots}


def along_each_bit(matrices, vector):
    cube = vector.reshape([2] * len(matrices))
    for axis, matrix in enumerate(reversed(matrices)):
        cube = np.moveaxis(np.tensordot(matrix, cube, (1, axis)), 0, axis)
    return cube.ravel()


def dense(counts, width):
    vector = np.zeros(2**width)
    vector[[int(key, 2) for key in counts]] = list(counts.values())
    return vector


@pytest.mark.parametrize("width", [11, 17])
def test_all_states_are_exact(width):
    matrices = qubits(width)
    response = qu.Response.from_qubits(matrices)
    counts = qu.apply_readout(ghz(width), response)
    data, expected = dense(counts, width), np.ones(2**width)
    for _ in range(5):
        expected *= along_each_bit(
            [m.T for m in matrices], data / along_each_bit(matrices, expected)
        )
    close(dense(qu.unfold(counts, response, qu.IBU(5), uncertainties=()).counts, width), expected)
    inverse = qu.unfold(counts, response, qu.Invert(), uncertainties=())
    close(dense(inverse.counts, width), along_each_bit(np.linalg.inv(matrices), data))


def test_errors_of_the_sparse_inverse_are_those_of_the_matrix():
    matrices = qubits(11)
    response = qu.Response.from_qubits(matrices, shots=3000)
    counts = qu.apply_readout(ghz(11), response)
    result, inverse, data = (
        qu.unfold(counts, response, qu.Invert()),
        kron(np.linalg.inv(matrices)),
        dense(counts, 11),
    )
    expected = (inverse * data) @ inverse.T - np.outer(result.values, result.values) / 1e4
    close(result.variances["stat"], np.diag(expected))
    close(
        result.covariances["stat"], expected[np.ix_(result.covariance_bins, result.covariance_bins)]
    )
    toys = qu.unfold(counts, response, qu.Invert(), propagation="bootstrap", toys=600)
    assert np.sqrt(
        toys.variances["response"][[0, -1]] / result.variances["response"][[0, -1]]
    ) == approx(1, abs=0.1)


def test_observed_strings_against_the_whole_kernel():
    matrices = qubits(70)
    response = qu.Response.from_qubits(matrices)
    counts = qu.apply_readout({"0" * 70: 500, "01" * 35: 300, "1" * 70: 200}, response)
    rows = np.array([[int(digit) for digit in reversed(key)] for key in counts])
    kernel = np.prod(
        [m[np.ix_(rows[:, bit], rows[:, bit])] for bit, m in enumerate(matrices)], axis=0
    )
    expected = data = np.array(list(counts.values()), dtype=float)
    for _ in range(10):
        expected = expected * (kernel.T @ (data / (kernel @ expected)))
    result = qu.unfold(counts, response, qu.IBU(10, sparsity=0), uncertainties=()).counts
    assert np.abs([result.get(key, 0) for key in counts] - expected).sum() < 0.005 * 1000
    assert sum(result.values()) == approx(1000)


@pytest.mark.parametrize("width", [17, 40])
def test_errors_agree_with_repeating_the_experiment(width):
    response, ends = qu.Response.from_qubits(qubits(width)), list(ghz(width))
    method, rng = qu.IBU(17, sparsity=2), np.random.default_rng(0)

    def measure(seed):
        return qu.apply_readout(
            dict(zip(ends, rng.multinomial(4000, [0.5, 0.5]), strict=True)), response, seed
        )

    repeated = [
        qu.unfold(measure(seed), response, method, uncertainties=()).counts[ends[0]]
        for seed in range(60)
    ]
    result = qu.unfold(measure(100), response, method, toys=200)
    assert np.sqrt(result.variances["stat"][result.labels.index(ends[0])]) == approx(
        np.std(repeated), rel=0.25
    )
    assert (result.errors > 0).all()


def test_the_data_choose_the_sparsity():
    response, rng = qu.Response.from_qubits(qubits(40)), np.random.default_rng(0)
    peaks = {format(int(n), "040b"): 100 for n in rng.integers(2**40, size=100)}
    sparse = qu.unfold(qu.apply_readout(peaks, response), response, uncertainties=())
    assert sum(sparse.counts.get(key, 0) for key in peaks) > 9700
    scrambled = qu.apply_readout(
        {"0" * 40: 10_000}, qu.Response.from_qubits([flip(0.05, 0.05)] * 40)
    )
    broad = qu.unfold(qu.apply_readout(scrambled, response, 1), response)
    assert broad.method.sparsity <= 1 < sparse.method.sparsity
    assert abs(broad.counts["0" * 40] - scrambled["0" * 40]) < 2 * broad.errors[0]
    assert any("tells little" in warning for warning in broad.warnings)


def test_requested_strings_and_the_bias_against_the_exact_inverse():
    matrices, unseen = qubits(130), "01" * 65
    response = qu.Response.from_qubits(matrices, shots=5000)
    counts = qu.apply_readout(ghz(130, 1000), response)
    drifted = qu.Response.from_qubits(qubits(130, seed=1))
    result = qu.unfold(counts, response, strings=[unseen], variations={"drift": drifted}, toys=10)
    assert result.counts[unseen] == 0
    assert result.labels.index(unseen) in result.covariance_bins
    assert result.variances["drift"].any()
    assert result.normalized().errors == approx(result.errors / 2000)
    with pytest.raises(qu.QunfoldError, match="leading strings"):
        result.marginal([0])
    inverses, top = np.linalg.inv(matrices), result.labels[0]
    exact = sum(
        n * np.prod([inverses[b, int(top[-1 - b]), int(key[-1 - b])] for b in range(130)])
        for key, n in counts.items()
    )
    assert np.sqrt(result.variances["nonclosure"][0]) == approx(abs(result.values[0] - exact))
    assert np.diag(result.covariance) == approx(result.errors[result.covariance_bins] ** 2)


def calibrate(device, design="pairs", shots=3000):
    states = calibration_states(len(device.qubits), design)
    return {
        state: qu.apply_readout({state: shots}, device, seed) for seed, state in enumerate(states)
    }


@pytest.mark.parametrize("model", ["clusters", "auto"])
@pytest.mark.parametrize("planted", [[], [(0, 9), (3, 4, 17)]])
def test_planted_clusters_are_found_and_none_invented(planted, model):
    found = qu.Response.from_calibration(calibrate(planted_device(20, planted)), model=model)
    assert [cluster for cluster in found.clusters if len(cluster) > 1] == planted


def test_auto_takes_the_full_matrix_when_everything_is_correlated():
    calibration = calibrate(planted_device(5, [(0, 1, 2, 3, 4)]), "full")
    assert qu.Response.from_calibration(calibration).clusters == ((0, 1, 2, 3, 4),)


def test_two_circuits_warn_of_correlations_that_they_cannot_model():
    response = qu.Response.from_calibration(
        calibrate(planted_device(6, [(1, 4)]), "two"), qubits=range(10, 16)
    )
    assert "(11, 14)" in response.warnings[0]


@pytest.mark.parametrize("width", [2, 5, 19, 127])
def test_designs_cover_what_they_promise(width):
    table = {
        d: np.array([list(map(int, s)) for s in calibration_states(width, d)])
        for d in ("balanced", "pairs")
    }
    together = table["balanced"].T @ table["balanced"]
    assert set(together[~np.eye(width, dtype=bool)]) == {len(table["balanced"]) // 4}
    for chosen in (np.random.default_rng(seed).permutation(width)[:3] for seed in range(50)):
        assert len(np.unique(table["pairs"][:, chosen], axis=0)) == 2 ** len(chosen)
    assert len(table["pairs"]) <= 58


def test_expectation_equals_the_inverse_with_its_covariance():
    from qiskit.quantum_info import SparsePauliOp

    response = qu.Response.from_calibration(
        calibrate(planted_device(4, [(0, 2)]), "full"), model=[[0, 2], [1], [3]]
    )
    counts, terms = as_counts(np.arange(1, 17) ** 2 * 10), {"ZIIZ": 0.5, "IZZZ": -2.0, "IIII": 1.0}
    weights = SparsePauliOp.from_list(list(terms.items())).to_matrix().diagonal().real / sum(
        counts.values()
    )
    inverse = qu.unfold(counts, response, qu.Invert())
    for observable in (terms, SparsePauliOp.from_list(list(terms.items()))):
        found = qu.expectation(counts, response, observable)
        assert found.value == approx(weights @ inverse.values)
        assert found.stat_error**2 == approx(weights @ inverse.covariances["stat"] @ weights)
        assert found.response_error**2 == approx(
            weights @ inverse.covariances["response"] @ weights
        )


def test_expectation_is_unbiased_and_covers_at_width():
    device, pulls = qu.Response.from_qubits(qubits(80), shots=500), []
    for seed in range(150):
        found = qu.expectation(
            qu.apply_readout(ghz(80, 500), device, seed), device.replica(seed), "Z" * 6 + "I" * 74
        )
        pulls.append((found.value - 1) / found.error)
    assert abs(np.mean(pulls)) < 0.25
    assert np.std(pulls) == approx(1, abs=0.17)


def test_marginals_unfold_whole_clusters():
    device = planted_device(50, [(3, 30)])
    counts = qu.apply_readout({"0" * 49 + "1": 6000, "0" * 46 + "1000": 4000}, device)
    result = qu.marginal(counts, device, [3, 0], qu.Invert())
    assert (np.abs(result.values - [0, 4000, 6000, 0]) < 3 * result.errors).all()


def test_universality_finds_a_qubit_that_depends_on_its_neighbour():
    crosstalk = np.column_stack(
        [
            kron([flip(0.02 + 0.02 * (state >> 1), 0.05), flip(0.03, 0.03)])[:, state]
            for state in range(4)
        ]
    )
    fits = qu.universality(
        calibrate(
            qu.Response.from_clusters({(0, 1): crosstalk, (2,): flip(0.03, 0.06)}), "full", 20_000
        )
    )
    assert [fit.p_value < 1e-4 for fit in fits.conditional_fits] == [True, False, False]
    assert fits.per_qubit_fit.p_value < 1e-4
    assert fits.conditional.values[0, :, 0] == approx([0.02, 0.04, 0.02, 0.04], abs=0.004)


def test_variations_follow_the_qubits_that_were_measured():
    today, later = (qu.Response.from_qubits(qubits(30, seed)) for seed in (0, 1))
    counts = qu.apply_readout({"0" * 29 + "1": 5000}, today)
    result = qu.marginal(counts, today, [7, 0], qu.Invert(), variations={"drift": later})
    shift = qu.marginal(counts, later, [7, 0], qu.Invert()).values - result.values
    close(result.covariances["drift"], np.outer(shift, shift))
    assert qu.scan(counts, today).method == qu.unfold(counts, today, uncertainties=()).method
