"""Width changes how a thing is computed, never what may be asked for.

A product of eleven qubits takes the sparse path. The same readout as one full matrix takes the
dense path, which the references and the finite differences check.
"""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from qunfold import device
from tests.helpers import close
from tests.inputs.devices import ghz, qubits

WIDTH = 11
STATISTICS = ("stat", "response")


def single(width, bit):
    return format(1 << bit, f"0{width}b")


def state(width):
    return {"0" * width: 3000, "1" * width: 2000, single(width, 2): 500}


@pytest.fixture(scope="module")
def product():
    return qu.Response.from_qubits(qubits(WIDTH))


@pytest.fixture(scope="module")
def matrix(product):
    return qu.Response.from_probabilities(product.matrix)


@pytest.fixture(scope="module")
def counts(product):
    return qu.apply_readout(state(WIDTH), product)


def assert_same_budget(sparse, dense, sources):
    close(sparse.values, dense.values)
    covered = np.ix_(sparse.covariance_bins, sparse.covariance_bins)
    for source in sources:
        close(sparse.variances[source], dense.variances[source], 1e-5)
        close(sparse.covariances[source], dense.covariances[source][covered], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [qu.IBU(4), qu.Invert()], ids=repr)
def test_backgrounds_and_their_variations(product, matrix, counts, method):
    leak = {"0" * WIDTH: 400, single(WIDTH, 2): 100, "01010101010": 20}
    options = {
        "backgrounds": [qu.Background(leak, 0.5, 0.1, "leak")],
        "variations": [qu.Variation("shape", backgrounds_up={"leak": {"1" * WIDTH: 300}})],
        "uncertainties": ["stat"],
        "propagation": "exact",
    }
    sparse, dense = (qu.unfold(counts, r, method, **options) for r in (product, matrix))
    assert list(sparse.covariances) == list(dense.covariances)
    # IBU takes the string that the subtraction makes negative as zero, whatever its noise.
    assert_same_budget(sparse, dense, ["stat", "leak_norm", "shape"])
    if not method.is_bounded:
        assert_same_budget(sparse, dense, ["leak_stat"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "test",
    ["published", ghz(WIDTH), lambda index: 1 + (index < 40) * 1e3, [qu.IBU(9)]],
    ids=["published", "truth", "reweighting", "methods"],
)
def test_closure_tests(product, matrix, counts, test):
    options = {"uncertainties": ["nonclosure"], "nonclosure": test}
    sparse, dense = (qu.unfold(counts, r, qu.IBU(2), **options) for r in (product, matrix))
    assert_same_budget(sparse, dense, ["nonclosure"])


@pytest.mark.parametrize("over", ["observed", "all"])
def test_a_covariance_of_the_data(product, counts, over):
    states, seen = [int(key, 2) for key in counts], np.array(list(counts.values()), dtype=float)
    own = np.diag(seen) + 1e-4 * np.outer(seen, seen)
    whole = np.zeros((2**WIDTH, 2**WIDTH))
    whole[np.ix_(states, states)] = own
    given = own if over == "observed" else whole
    result = qu.unfold(counts, product, qu.Invert(), measured_covariance=given)
    inverse = np.linalg.inv(product.matrix)[:, states]
    close(result.variances["stat"], ((inverse @ own) * inverse).sum(axis=1), 1e-6)


@pytest.mark.parametrize("width", [12, 40])
def test_exact_errors_of_ibu_are_those_of_its_toys(width):
    response = qu.Response.from_qubits(qubits(width), shots=2000)
    counts = qu.apply_readout(ghz(width, 400), response)
    exact, toys = (
        qu.unfold(counts, response, qu.IBU(3, sparsity=0), propagation=how, toys=500)
        for how in ("exact", "bootstrap")
    )
    peaks = np.argsort(-exact.values)[:2]
    assert exact.propagation == {"stat": "exact", "response": "exact"}
    for source in STATISTICS:
        ratio = np.sqrt(exact.variances[source][peaks] / toys.variances[source][peaks])
        assert ratio == approx(1, abs=0.1)


def test_a_background_is_subtracted_from_forty_qubits():
    response, stray = qu.Response.from_qubits(qubits(40)), {"01" * 20: 2000}
    counts = qu.apply_readout(ghz(40) | stray, response)
    control = qu.apply_readout({"01" * 20: 20_000}, response, seed=1)
    result = qu.unfold(
        counts, response, backgrounds=qu.Background(control, 0.1), strings=list(stray)
    )
    place = result.labels.index("01" * 20)
    assert result.values[place] < min(0.2 * 2000, 2 * result.errors[place])
    assert result.counts["0" * 40] == approx(5000, rel=0.02)
    assert result.variances["background_stat"].any()


def test_a_closure_test_on_observed_strings_finds_the_true_bias():
    response, method = qu.Response.from_qubits(qubits(40)), qu.IBU(1, sparsity=0)
    result = qu.unfold(qu.apply_readout(ghz(40), response), response, method, nonclosure=ghz(40))
    assert np.sqrt(result.variances["nonclosure"][:2]) == approx(5000 - result.values[:2], rel=0.15)


@pytest.mark.parametrize("width", [12, 30])
@pytest.mark.parametrize("aim", ["max", "Z", "coverage"])
def test_the_choice_follows_its_aim(width, aim):
    response = qu.Response.from_qubits(qubits(width))
    counts = qu.apply_readout(ghz(width, 1500), response)
    parity = "I" * (width - 2) + "ZZ"
    options = {"choose": aim} if aim == "coverage" else {"target": parity if aim == "Z" else aim}
    result = qu.unfold(counts, response, **options)
    found = result.scan
    chosen = list(found.strengths).index(found.chosen)
    assert qu.scan(counts, response, **options).method == result.method
    assert found.curves["total"][chosen] < 0.5 * found.curves["total"][0]
    if aim == "Z":
        signs = np.array([1 - 2 * (label[-1] != label[-2]) for label in result.labels])
        assert signs @ result.values / 3000 == approx(1, abs=3 * found.curves["total"][chosen])
    if aim == "max":
        assert found.curves["total"][chosen] == approx(result.errors.max(), rel=0.35)


@pytest.mark.parametrize(("width", "method"), [(12, qu.Invert()), (30, qu.IBU())])
def test_pseudo_experiments(width, method):
    response = qu.Response.from_qubits(qubits(width))
    study = qu.pseudo_experiments(ghz(width, 1000), response, method, count=50)
    assert study.values.shape == (50, 2**12 if width == 12 else 2)
    assert (study.samples.sum(axis=1) == 2000).all()
    assert study.samples[:, 0].std() == approx(np.sqrt(500), rel=0.25)
    # The readout moves over a tenth of each peak away, and unfolding brings it back.
    assert (study.measured[:, [0, -1]].mean(axis=0) < 900).all()
    assert study.residuals[:, [0, -1]].mean(axis=0) == approx(0, abs=10)


def test_chi2_is_over_the_covered_strings_that_noise_did_not_pick(product, counts):
    result = qu.unfold(counts, product, qu.Invert())
    expected = np.zeros(2**WIDTH)
    expected[[int(key, 2) for key in state(WIDTH)]] = list(state(WIDTH).values())
    # The other covered strings are there only because they fluctuated up.
    filled = expected[result.covariance_bins] > 0
    residual = (result.values - expected)[result.covariance_bins][filled]
    assert result.chi2(state(WIDTH)) == qu.chi2(residual, result.covariance[filled][:, filled])


def test_a_measurement_brings_its_qubits():
    response = qu.Response.from_qubits(qubits(6))
    taken = device.Measurement({"01": 900, "11": 100}, (4, 1))
    expected = qu.unfold(taken.counts, response.select([4, 1]), qu.Invert())
    close(qu.unfold(taken, response, qu.Invert()).values, expected.values)
    assert qu.expectation(taken, response, "ZI") == qu.expectation(
        taken.counts, response.select([4, 1]), "ZI"
    )


@pytest.mark.parametrize("method", [qu.IBU(4), qu.Invert()], ids=repr)
def test_the_shape_allows_for_a_total_that_moves(product, counts, method, tmp_path):
    leak = qu.Background({"0" * WIDTH: 900}, 0.5, 0.1, "leak")
    options = {"backgrounds": leak, "uncertainties": ["stat"], "propagation": "exact"}
    result = qu.unfold(counts, product, method, **options)
    qu.save(result, tmp_path / "out.root")
    shape = qu.read_result(tmp_path / "out.root").normalized()

    def shares(scale):
        moved = qu.Background(leak.histogram, scale)
        return qu.unfold(counts, product, method, backgrounds=moved, uncertainties=()).normalized()

    slope = (shares(0.501).values - shares(0.499).values) / 0.002
    close(shape.variances["leak_norm"], (0.1 * slope) ** 2, 0.01)
    close(shape.variances["leak_stat"], (0.5 / 30 * slope) ** 2, 0.01)
    assert np.diag(shape.covariance) == approx(shape.errors[shape.covariance_bins] ** 2)


def test_chi2_says_what_it_leaves_out():
    response = qu.Response.from_qubits(qubits(40))
    result = qu.unfold(qu.apply_readout(ghz(40), response), response)
    assert result.chi2(result.hist).chi2 == 0
    with pytest.warns(qu.QunfoldWarning, match="disagree in the strings " + "01" * 20):
        result.chi2(ghz(40) | {"01" * 20: 5000})
    with pytest.raises(qu.QunfoldError, match="real numbers"):
        result.chi2(result)


def test_every_input_that_names_its_qubits_is_aligned():
    perfect = qu.Response.from_qubits([np.eye(2)] * 2)
    data, leak = device.Measurement({"01": 100, "10": 100}, (0, 1)), {"01": 50}
    result = qu.unfold(data, perfect, qu.Invert(), backgrounds=device.Measurement(leak, (1, 0)))
    assert result.counts == approx({"00": 0, "01": 100, "10": 50, "11": 0})
    with pytest.raises(qu.QunfoldError, match="read on qubits 7, 8"):
        qu.unfold(data, perfect, backgrounds=device.Measurement(leak, (7, 8)))
    taken = {state: device.Measurement({state: 10}, (3, 1)) for state in ("00", "11")}
    assert qu.Response.from_calibration(taken).qubits == (3, 1)
