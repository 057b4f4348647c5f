"""The mean square error over the ensemble, against the manual's steps done by toys."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.linalg import block_diag
from scipy.special import softmax

import qunfold as qu
from analysis.validation import random_analyses
from qunfold.core.linalg import excess_over
from qunfold.methods.base import Method
from qunfold.uncertainty.budget import SOURCES
from qunfold.uncertainty.reweighting import Reweighting
from qunfold.uncertainty.source import Source
from tests.helpers import A, as_counts, close, flip, kron
from tests.inputs.simulation import smeared


def toys_of_the_manual(data, matrix, simulated, shift, rng, count=20_000):
    """Truths and their data, for an exact response with one variation."""
    size, centres = len(simulated), np.arange(len(simulated)) + 0.5
    tilt, distances = centres / size - 0.5, np.abs(centres[:, None] - centres)
    grid = product(np.geomspace(0.7, 2 * size, 5), [0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5])
    kernels = [4 + 0.1 * np.outer(tilt, tilt) + a**2 * np.exp(-distances / n) for n, a in grid]
    base, log = simulated * data.sum() / (matrix @ simulated).sum(), np.zeros(size)
    for _ in range(10):
        around = base * np.exp(log)
        design, noise = matrix * around, np.diag(matrix @ around)
        residual, rest = data - design @ (1 - log), noise + np.outer(shift, shift)
        marginals = [design @ own @ design.T + rest for own in kernels]
        logs = [
            residual @ np.linalg.solve(m, residual) + np.linalg.slogdet(m)[1] for m in marginals
        ]
        shares = np.exp((min(logs) - np.array(logs)) / 2)
        kernel = np.tensordot(shares / shares.sum(), kernels, 1)
        weights = np.linalg.inv(design @ kernel @ design.T + rest)
        at, log = log, kernel @ design.T @ weights @ residual
    # A draw of the prior, corrected by its own residual, is a draw of the posterior.
    logs, pulls = rng.multivariate_normal(np.zeros(size), kernel, count).T, rng.normal(size=count)
    scatter = noise**0.5 @ rng.normal(size=(len(data), count))
    left = weights @ (residual[:, None] - design @ logs - np.outer(shift, pulls) - scatter)
    truths = around[:, None] * (1 - at[:, None] + logs + kernel @ design.T @ left)
    return truths, rng.poisson(matrix @ truths + np.outer(shift, pulls + shift @ left))


def test_the_closed_form_is_the_mean_over_toys_that_are_really_unfolded():
    rng, simulated = np.random.default_rng(0), 1e5 * np.exp(-np.arange(8) / 4)
    matrix, varied = (smeared(simulated, width).matrix for width in (0.8, 0.85))
    response, up = (qu.Response(own, truth=simulated) for own in (matrix, varied))
    data = rng.poisson(matrix @ (simulated * (1 + 0.2 * np.sin(np.arange(8)))) / 5)
    result = qu.unfold(data, response, qu.IBU(3), variations={"resolution": up})
    rough = qu.unfold(data, response, qu.IBU(10), uncertainties=()).values
    truths, toys = toys_of_the_manual(data, matrix, simulated, (varied - matrix) @ rough, rng)
    values = simulated[:, None]
    for _ in range(3):
        values = values * (matrix.T @ (toys / (matrix @ values))) / matrix.sum(axis=0)[:, None]
    error = (values - truths) @ (values - truths).T / toys.shape[1]
    others = result.covariance - result.covariances["nonclosure"]
    close(excess_over(error, others), result.covariances["nonclosure"], 0.04)


def prior_of_the_manual(layout, variances, step, amplitude):
    def of_grid(positions):
        points = np.array([point[::-1] for point in product(*positions[::-1])])
        sizes = np.ceil(points.max(axis=0))
        tilts, lengths = points / sizes - 0.5, np.geomspace(0.7, 2 * sizes, 5)[step]
        distances = (np.abs(points[:, None] - points) / lengths).sum(axis=2)
        return 4 + 0.1 * tilts @ tilts.T + amplitude**2 * np.exp(-distances)

    return block_diag(*map(of_grid, layout)) + np.diag(variances)


@settings(max_examples=40)
@given(
    st.lists(st.lists(st.integers(1, 5), min_size=1, max_size=3), min_size=1, max_size=2),
    st.floats(0.5, 2),
    st.floats(-3, 0),
    st.integers(0, 1000),
)
def test_the_prior_is_the_mean_of_all_forty_on_any_bins(shapes, rows_a_bin, log_noise, seed):
    rng = np.random.default_rng(seed)
    layout = tuple(tuple(tuple(rng.uniform(0.2, 1, n).cumsum()) for n in own) for own in shapes)
    size = sum(map(np.prod, shapes))
    rows, variances = 1 + int(rows_a_bin * size), rng.uniform(0, 1e-4, size)
    design, noise = rng.random((rows, size)) ** 8, 10**log_noise * rng.uniform(0.5, 1, rows)
    residual = design @ rng.normal(0, 10 ** rng.uniform(-2, 0), size) + rng.normal(0, noise)
    grid = product(range(5), [0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5])
    priors = [prior_of_the_manual(layout, variances, *pair) for pair in grid]
    marginals = [design @ prior @ design.T + np.diag(noise**2) for prior in priors]
    logs = [residual @ np.linalg.solve(m, residual) + np.linalg.slogdet(m)[1] for m in marginals]
    expected = np.tensordot(softmax(-np.array(logs) / 2), priors, 1)
    reweighting = Reweighting(np.ones(size), variances, layout, None)
    found = reweighting.averaged(design, residual, np.diag(noise**2))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_data_that_fix_every_bin_leave_inversion_no_nonclosure():
    response = smeared(np.linspace(1e14, 2e14, 8), width=0.4)
    truth = 1e6 * np.random.default_rng(0).uniform(0.5, 2, 8)
    result = qu.unfold(response.fold(truth), response, qu.Invert())
    assert (result.variances["nonclosure"] < 1e-3 * result.variances["stat"]).all()


@settings(max_examples=15)
@given(st.integers(1, 12), st.floats(0.05, 2.5), st.floats(0, 9), st.integers(0, 1000))
def test_any_spectrum_gets_a_finite_and_positive_total(bins, width, decades, seed):
    rng = np.random.default_rng(seed)
    simulated = 1e6 * np.exp(-rng.uniform(0, 1) * np.arange(bins))
    response = smeared(simulated, width)
    truth = simulated * rng.uniform(0.3, 3, bins)
    data = rng.poisson(response.fold(truth * 10**decades / truth.sum())) + np.eye(bins)[0]
    covariance = qu.unfold(data, response).covariance
    assert np.linalg.eigvalsh(covariance).min() > -1e-9 * np.trace(covariance)
    assert (np.diag(covariance) > 0).all()


@given(st.integers(0, 2**32 - 1), st.integers(1, 6), st.integers(1, 6))
def test_the_excess_is_a_covariance_and_is_enough(seed, size, rank):
    rng = np.random.default_rng(seed)
    scales = 10 ** rng.uniform(-3, 3, (size, 1))
    quoted, needed = (own @ own.T for own in scales * rng.normal(size=(2, size, rank)))
    excess, unit = excess_over(needed, quoted), scales * scales.T
    least = (np.linalg.eigvalsh(own / unit)[0] for own in (excess, quoted + excess - needed))
    assert min(least) > -1e-8


def test_a_backgrounds_error_is_not_counted_again_as_non_closure():
    background = qu.Background([3000, 3000], 0.1, 0.05)
    response = qu.Response.from_probabilities(A)
    result = qu.unfold([6200, 3800], response, qu.Invert(), backgrounds=background)
    assert result.variances["nonclosure"].max() < 0.01 * result.variances["background_norm"].min()


def test_a_variation_is_counted_once_in_bins_that_are_resolved():
    simulated = 1e9 * np.exp(-np.arange(10) / 5)
    response = smeared(simulated, 0.3)
    lossy = qu.Response(0.93 * response.matrix * simulated, truth=simulated)
    data = np.rint(response.fold(simulated / 1000))
    result = qu.unfold(data, response, qu.IBU(16), variations={"loss": lossy})
    assert (result.variances["nonclosure"] < 0.1**2 * result.variances["loss"]).all()


def test_a_bin_that_is_never_measured_has_the_error_that_the_simulation_suggests():
    response = qu.Response([[9e5, 0, 1e5], [1e5, 0, 9e5]], truth=[1.2e6, 5e5, 1.1e6])
    assert qu.unfold([1000, 1000], response).errors[1] == approx(500, rel=0.5)


@pytest.mark.parametrize("width", [3, 11])
def test_bit_strings_have_the_same_formula_at_every_width(width):
    matrices = [flip(0.03, 0.08)] * 3 + [np.eye(2)] * (width - 3)
    data = np.array([3000, 400, 260, 900, 310, 700, 150, 2500.0])
    counts = {key.zfill(width): n for key, n in as_counts(data).items()}
    result = qu.unfold(counts, qu.Response.from_qubits(matrices), qu.IBU(2), propagation="exact")
    inverse = np.linalg.inv(kron(matrices[:3]))
    distance = result.values[:8] - inverse @ data
    error = inverse @ (np.diag(data) - np.outer(data, data) / data.sum()) @ inverse.T
    nonclosure = excess_over(
        error + np.outer(distance, distance), result.covariances["stat"][:8, :8]
    )
    close(result.covariances["nonclosure"][:8, :8], nonclosure, 1e-3)


def test_the_calibrations_part_is_the_same_on_lists_of_strings():
    response = qu.Response.from_qubits(
        [flip(0.03, 0.08), flip(0.002, 0.05), flip(0.02, 0.1)], shots=500
    )
    counts = as_counts(100 * np.array([3000, 400, 260, 900, 310, 700, 150, 2500.0]))
    dense, listed = (
        qu.unfold(counts, response, qu.IBU(2, "flat", support=own, sparsity=0), propagation="exact")
        for own in ("all", "listed")
    )
    close(listed.covariance, dense.covariance, 0.01)


@pytest.mark.parametrize("seed", range(4))
def test_idle_qubits_change_no_error(seed):
    alone, padded = (
        qu.unfold(
            *random_analyses.state(seed, idle, qubits=4, calibration="per qubit")[:2], qu.IBU(20)
        )
        for idle in (0, 3)
    )
    assert padded.errors[:16] == approx(alone.errors, rel=1e-3)


class FirstBin(Source):
    """The data's first bin may be wrong by 60 entries."""

    def data_shifts(self, context):
        return {"first_bin": np.array([[60.0], [0], [0]])}

    def uncertainties(self, context):
        estimator = context.estimator
        shift = estimator.moved_by(self.data_shifts(context)["first_bin"])
        return {"first_bin": estimator.bins.of_shifts(shift.T)}


def test_a_source_of_the_users_reaches_all_that_use_the_forward_model():
    matrix = np.array([[0.8, 0.1, 0], [0.2, 0.8, 0.2], [0, 0.1, 0.8]])
    response, truth = qu.Response.from_probabilities(matrix), np.array([1000.0, 1500, 1200])
    data, blank = matrix @ truth + [120, 0, 0], qu.Background([0, 0, 0], name="none")
    same = qu.Variation("first_bin", backgrounds_up={"none": [60, 0, 0]})

    def numbers(**options):
        result, fitted = (
            qu.unfold(data, response, own, **options) for own in (None, qu.Likelihood())
        )
        curve, test = result.scan.curves["first_bin"], qu.compare(data, response, truth, **options)
        return np.hstack([result.errors, *result.bounds, curve[0], fitted.errors, test.chi2])

    as_variation = numbers(backgrounds=blank, variations=same)
    SOURCES.append(FirstBin())
    try:
        assert numbers() == approx(as_variation, rel=0.02)
    finally:
        SOURCES.pop()


def test_the_shape_of_the_fakes_does_not_stand_in_for_a_narrow_peak():
    """Their shift is a tenth of the peak, so ten standard deviations of it would explain all."""
    places = np.arange(36)
    blur = np.exp(-0.5 * (np.subtract.outer(places, places) / 0.8) ** 2)
    blur, simulated = blur / blur.sum(axis=0), 4e5 * np.exp(-0.5 * ((places - 14) / 7) ** 2) + 1e4
    fakes = 0.12 * blur @ simulated
    response = qu.Response(blur * simulated, reco=blur @ simulated + fakes)
    truth = 0.2 * simulated * (1 + 0.25 * np.exp(-0.5 * ((places - 11) / 0.6) ** 2))
    result = qu.unfold(np.rint(blur @ truth + 0.2 * fakes), response, qu.IBU(1))
    assert result.chi2(truth).chi2 < 2 * len(places)


def perfect_detector_with_fakes(simulated):
    """The data have a slope and a peak that the simulation lacks, and 10 % of fakes."""
    x = np.linspace(0, 1, len(simulated))
    truth = 0.1 * simulated * (1 + 0.2 * x + 0.6 * np.exp(-0.5 * ((x - 0.4) / 0.02) ** 2))
    data = np.rint(truth + 0.1 * simulated * truth.sum() / simulated.sum())
    return data, qu.Response(np.diag(simulated), reco=1.1 * simulated)


def test_the_shape_of_the_fakes_is_not_counted_again_as_non_closure():
    """A perfect detector leaves nothing to regularise, however many bins pull on that shape."""
    result = qu.unfold(*perfect_detector_with_fakes(np.rint(1e8 * np.geomspace(1, 0.3, 200))))
    assert (result.variances["nonclosure"] < 0.01 * result.errors**2).all()


def test_a_flat_simulation_has_the_error_of_its_fakes_too():
    data, response = perfect_detector_with_fakes(np.full(20, 1e8))
    result = qu.unfold(data, response)
    change = 0.1 * (result.values - result.values.mean())
    close(result.covariances["fakes"], np.outer(change, change), 1e-3)


@pytest.mark.parametrize("entries", [1e10, 1e11, 1e12, 1e13, 1e14])
def test_precise_data_on_many_bins_are_covered(entries):
    simulated = entries * np.geomspace(1, 0.3, 100)
    response = smeared(simulated, 1.5)
    truth = 0.1 * simulated * (1 + 0.6 * np.exp(-0.5 * ((np.arange(100) - 40) / 2) ** 2))
    result = qu.unfold(np.rint(response.fold(truth)), response, qu.IBU(4))
    assert (np.abs(result.values - truth) < 3 * result.errors).all()


def test_a_users_shift_may_be_a_vector_and_must_be_on_the_measured_bins(monkeypatch):
    response = qu.Response.from_probabilities([[0.8, 0.1, 0], [0.2, 0.8, 0.2], [0, 0.1, 0.8]])

    def fitted_errors(shift):
        source = FirstBin()
        source.data_shifts = lambda _: {"first_bin": np.array(shift)}
        source.uncertainties = FirstBin().uncertainties
        monkeypatch.setattr("qunfold.uncertainty.budget.SOURCES", [*SOURCES, source])
        return qu.unfold([950, 1640, 1110], response, qu.Likelihood()).errors

    assert fitted_errors([60.0, 0, 0]) == approx(fitted_errors([[60.0], [0], [0]]))
    with pytest.raises(qu.QunfoldError, match="each of the 3 measured bins"):
        fitted_errors([60.0, 0])


def test_a_users_strength_keeps_its_fraction():
    @dataclass(frozen=True)
    class Ridge(Method):
        parameter = "penalty"
        penalty: float = 1.0
        solve = None

    assert Ridge().at(0.05).penalty == 0.05
