"""Responses from efficiencies and purities, from scale factors, and from several samples."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from tests.helpers import A, close, histogram

EDGES = {"reco_edges": [0, 1, 2], "truth_edges": [0, 1, 2]}
EFFICIENCY, PURITY = np.array([0.5, 0.8]), np.array([0.7, 0.9])


@pytest.mark.parametrize(
    ("matrix", "truth"),
    [(A, None), (100 * A, None), (A, [900, 100]), (A * [4000, 70], None), (A * EFFICIENCY, None)],
)
def test_the_usual_formula(matrix, truth):
    data, background = np.array([700.0, 500]), np.array([50.0, 20])
    response = qu.Response(matrix, truth=truth, efficiency=EFFICIENCY, purity=PURITY)
    result = qu.unfold(data, response, qu.Invert(), backgrounds=[background])
    assert result.values == approx(np.linalg.solve(A, PURITY * (data - background)) / EFFICIENCY)
    assert {own.code for own in result.warnings} <= {"fakes_dominate"}


def test_the_errors_of_the_fractions_are_the_responses(tmp_path):
    fractions = {
        "efficiency": histogram(EFFICIENCY, (0.02 * EFFICIENCY) ** 2, [[0, 1, 2]]),
        "purity": histogram(PURITY, (0.01 * PURITY) ** 2, [[0, 1, 2]]),
    }
    qu.save(qu.Response(np.eye(2), **fractions), tmp_path / "r.root")
    result = qu.unfold([700, 500], qu.read_response(tmp_path / "r.root"), qu.Invert())
    assert np.sqrt(result.variances["response"]) / result.values == approx(
        [np.hypot(0.02, 0.01)] * 2
    )


@pytest.mark.parametrize(
    ("matrix", "options", "cause"),
    [
        (A.T, {"efficiency": EFFICIENCY}, "normalised in each measured bin"),
        (A, {"efficiency": 100 * EFFICIENCY}, "not in percent"),
        (A, {"purity": [0.5, 0.5, 0.5]}, "the purity has 3 bins"),
        (1000 * A, {"efficiency": EFFICIENCY, "truth": [2000, 2000]}, "disagrees"),
    ],
)
def test_fractions_that_do_not_fit(matrix, options, cause):
    with pytest.raises(qu.QunfoldError, match=cause):
        qu.Response(matrix, **options)


def simulated(seed, count=2000):
    rng = np.random.default_rng(seed)
    true = rng.uniform(0, 2, count)
    return (
        true + rng.normal(0, 0.2, count),
        true,
        rng.random(count) < 0.6,
        rng.uniform(0.5, 1.5, count),
    )


def test_a_scale_factor_changes_the_efficiency_and_not_the_truth():
    reco, true, found, weights = simulated(0)
    options = EDGES | {"weights": weights, "reco_passes": found}
    plain = qu.Response.from_events(reco, true, **options)
    scaled = qu.Response.from_events(
        reco, true, reco_weights=np.where(found, 0.9, np.nan), **options
    )
    close(scaled.matrix, 0.9 * plain.matrix)
    close(scaled.truth, plain.truth)


@pytest.mark.slow
def test_the_statistics_with_scale_factors_are_those_of_toys():
    def unfolded(seed, **options):
        reco, true, found, weights = simulated(seed)
        factors = np.random.default_rng(seed + 1000).uniform(0.5, 1.0, len(true))
        response = qu.Response.from_events(
            reco, true, weights=weights, reco_passes=found, reco_weights=factors, **EDGES
        )
        return qu.unfold([500, 400], response, qu.Invert(), **options)

    toys = np.array([unfolded(seed, uncertainties=()).values for seed in range(600)])
    assert np.sqrt(unfolded(0).variances["response"]) == approx(toys.std(axis=0), rel=0.1)


def test_scaled_samples_add_up_to_their_weighted_events():
    samples, scales = [simulated(0), simulated(1, 500)], [np.float64(2.0), 0.3]
    parts = [
        qu.Response.from_events(r, t, reco_passes=f, weights=w, **EDGES) for r, t, f, w in samples
    ]
    reco, true, found, weights = map(np.concatenate, zip(*samples, strict=True))
    weights = weights * np.repeat(scales, [2000, 500])
    whole = qu.Response.from_events(reco, true, reco_passes=found, weights=weights, **EDGES)
    summed = sum(scale * part for scale, part in zip(scales, parts, strict=True))
    ours, theirs = (qu.unfold([500, 400], own, qu.IBU(3)) for own in (summed, whole))
    close(ours.values, theirs.values)
    close(ours.covariance, theirs.covariance, 1e-6)
    with pytest.raises(qu.QunfoldError, match="The bins differ"):
        parts[0] + parts[1].rebin([0, 2])


def test_a_normalised_response_does_not_pass_for_a_flat_simulation():
    counts, normalised = (
        qu.Response(own, efficiency=EFFICIENCY, purity=PURITY) for own in (A * [9000, 500], A)
    )
    for method in (qu.IBU(2), qu.SVD(2)):
        result = qu.unfold([700, 100], counts, method, variations={"same": normalised})
        assert result.shifts["same"][0] == approx([0, 0], abs=1e-6)
    assert "flat sample" in (counts + normalised).warnings[0]
    assert "as if the spectrum were flat" in normalised.rebin([0, 2]).warnings[0]
