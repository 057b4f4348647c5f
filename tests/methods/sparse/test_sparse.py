"""Past the full matrix: all states, and the observed strings."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from analysis.inputs import counts_of_shots, distance_of_counts
from analysis.validation.chains import Chain
from tests.helpers import close, flip, kron
from tests.inputs.devices import ghz, qubits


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
    assert result.errors[0] > abs(result.values[0] - exact)
    assert result.errors[result.labels.index(unseen)] > 1
    assert np.diag(result.covariance) == approx(result.errors[result.covariance_bins] ** 2)


def test_sparsity_over_all_states_follows_its_formula():
    matrices = qubits(11)
    response = qu.Response.from_qubits(matrices)
    counts = qu.apply_readout(ghz(11), response)
    data, weights = dense(counts, 11), np.ones(2**11)
    for _ in range(4):
        ratio = data / along_each_bit(matrices, weights)
        expected = weights * along_each_bit([m.T for m in matrices], ratio)
        weights = expected * np.exp(np.maximum(-2 / (expected + 1e-60), -60))
    close(qu.unfold(counts, response, qu.IBU(4, sparsity=2), uncertainties=()).values, expected)


def test_the_automatic_choice_leaves_the_leading_strings_of_a_chain_unbiased():
    chain, rng, lost = Chain("", 14, 3, 0.15), np.random.default_rng(0), []
    leading = [int(string, 2) for string in list(chain.truth)[:20]]
    for _ in range(5):
        counts, response, _ = chain.draw(rng)
        automatic, plain, exact = (
            qu.unfold(counts, response, method, uncertainties=())
            for method in (qu.IBU(), qu.IBU(sparsity=0), qu.Invert())
        )
        lost.append([(exact.values - r.values)[leading].sum() for r in (automatic, plain)])
    by_automatic, by_plain = np.mean(lost, axis=0)
    assert abs(by_automatic) < by_plain / 2
    again = qu.unfold(counts, response, automatic.method, uncertainties=())
    assert np.array_equal(again.values, automatic.values)


@pytest.mark.parametrize("width", [12, 18])
def test_chi2_tests_a_requested_string_that_is_predicted_empty(width, tmp_path):
    response, asked = qu.Response.from_qubits([flip(0.01, 0.03)] * width), "01" * (width // 2)
    counts = qu.apply_readout(ghz(width, 4990) | {asked: 20}, response)
    result, prediction = qu.unfold(counts, response, strings=[asked]), ghz(width, 5000)
    assert result.chi2(prediction).ndf == 3
    qu.save(result, tmp_path / "result.root")
    assert qu.read_result(tmp_path / "result.root").chi2(prediction).ndf == 3


def test_a_prediction_in_shots_beside_a_normalised_result_is_doubted():
    response = qu.Response.from_qubits([flip(0.01, 0.03)] * 12)
    result = qu.unfold(qu.apply_readout(ghz(12), response), response).normalized()
    with pytest.warns(qu.QunfoldWarning, match="looks like shots"):
        result.chi2(ghz(12))


def distances(truth, readout, response, seeds):
    read = (qu.apply_readout(truth, readout, seed) for seed in seeds)
    return np.array(
        [
            distance_of_counts(qu.unfold(counts, response, uncertainties=()).counts, truth)
            for counts in read
        ]
    )


def test_many_faint_strings_are_kept_where_their_sum_is_significant():
    # Each is one error above zero. Handing them all to the peaks would leave a distance of 0.032.
    response = qu.Response.from_qubits([flip(0.01, 0.03)] * 16)
    faint = {f"{peak ^ 1 << bit:016b}": 10 for peak in (0, 2**16 - 1) for bit in range(16)}
    assert distances(ghz(16, 4840) | faint, response, response, range(10)).mean() < 0.024


def test_thin_data_come_nearer_the_truth_than_converged_iterations_do():
    response, rng = qu.Response.from_qubits([flip(0.005, 0.015)] * 36), np.random.default_rng(0)
    truth = counts_of_shots(rng.integers(2, size=(10_000, 1)) ^ (rng.random((10_000, 36)) < 0.02))
    converged = qu.IBU(10, sparsity=0)
    read = (qu.apply_readout(truth, response, seed) for seed in range(4))
    results = (qu.unfold(counts, response, converged, uncertainties=()) for counts in read)
    plain = [distance_of_counts(own.counts, truth) for own in results]
    assert (distances(truth, response, response, range(4)) < plain).all()


def test_a_filled_floor_is_not_erased():
    response = qu.Response.from_qubits(qubits(11))
    truth = {f"{state:011b}": 25 for state in range(2**11)} | ghz(11, 900_000)
    result = qu.unfold(qu.apply_readout(truth, response), response, uncertainties=())
    assert np.median(result.values) == approx(25, rel=0.05)


def test_a_weak_string_beside_a_strong_one_is_covered():
    response = qu.Response.from_qubits([flip(0.02, 0.05)] * 11)
    weak = [0b11111111110, 0b11111111101, 0b11111111011]
    truth = ghz(11, 4850) | {f"{state:011b}": 100 for state in weak}
    results = [qu.unfold(qu.apply_readout(truth, response, seed), response) for seed in range(20)]
    pulls = np.array([(own.values[weak] - 100) / own.errors[weak] for own in results])
    assert np.mean(np.abs(pulls) < 1) > 0.55 and np.abs(pulls).max() < 4


def test_a_predicted_string_that_was_never_read_is_rejected():
    response = qu.Response.from_qubits([flip(0.02, 0.05)] * 11)
    result = qu.unfold(qu.apply_readout(ghz(11), response), response, qu.IBU(10))
    assert result.chi2(ghz(11, 4950) | {"10101010101": 100}).p_value < 1e-10
