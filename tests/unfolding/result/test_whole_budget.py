"""Sources from outside, varied data, slices and functions, against toys and closed forms."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from tests.helpers import close, histogram

CELLS = np.array([[8000.0, 1500, 0], [1000, 7000, 1500], [0, 1000, 8000]])
DATA, EDGES = np.array([930.0, 1180, 1490]), [0, 1, 3, 9]
RESPONSE = qu.Response(histogram(CELLS, CELLS, [EDGES, EDGES]))
RESULT = qu.unfold(DATA, RESPONSE, qu.Invert())


def agrees_with_toys(covariance, toys, within=0.06):
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    return (np.abs(np.atleast_2d(np.cov(np.transpose(toys))) - covariance) <= within * scale).all()


@pytest.fixture(scope="module", params=[[0.0, 1, 2, 4], [[0.0, 1, 2, 4], [0.0, 2, 4]]])
def sliced(request):
    rng, edges = np.random.default_rng(0), [request.param, [0.0, 1, 3]]
    true = rng.uniform(0, 1, (2, 60_000)) * [[4], [3]]
    reco = true + rng.normal(0, 0.25, true.shape)
    response = qu.Response.from_events(list(reco), list(true), reco_edges=edges, truth_edges=edges)
    return qu.unfold(rng.poisson(response.reco / 3), response, qu.IBU(6))


def test_each_kind_of_source_reaches_derived_results_and_files(tmp_path):
    up, down, matrix = np.array([10.0, -5, 2]), np.array([-8.0, 6, 0]), np.eye(3) + 2
    result = (
        RESULT.with_source("sides", (histogram(up, 0 * up, [EDGES]), down))
        .with_source("matrix", covariance=matrix)
        .with_source("flat", relative=0.1)
        .with_source("apart", relative=[0.1, 0.2, 0.3], correlated=False)
    )
    close(result.covariances["sides"], (np.outer(up, up) + np.outer(down, down)) / 2)
    close(result.covariances["apart"], np.diag(RESULT.values * [0.1, 0.2, 0.3]) ** 2)
    assert result.merge([0, 9]).variances["matrix"] == approx(matrix.sum())
    assert result.cross_section(2).shifts["sides"][1] == approx(down / np.diff(EDGES) / 2)
    assert result.normalized().variances["flat"] == approx(0, abs=1e-16)
    assert (result.bounds[1] > RESULT.bounds[1] + 0.05 * RESULT.values).all()
    qu.save(result, tmp_path / "r.root")
    close(qu.read_result(tmp_path / "r.root").covariance, result.covariance)
    assert "sides" not in RESULT.variances


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("x", {"shifts": [1, 2]}, "source 'x'.*2 bins.*result has 3"),
        ("x", {"shifts": histogram(DATA, DATA, [[0, 1, 2, 3.5]])}, "bins differ"),
        ("x", {"covariance": -np.eye(3)}, "positive"),
        ("x", {"shifts": DATA, "relative": 0.1}, "exactly one"),
        ("stat", {"relative": 0.1}, "taken"),
    ],
)
def test_sources_that_do_not_fit(name, given, message):
    with pytest.raises(qu.QunfoldError, match=message):
        RESULT.with_source(name, **given)


@pytest.mark.parametrize("method", [qu.Invert(), qu.IBU(3), qu.TUnfold(0.003), qu.Likelihood()])
def test_varied_data_are_unfolded_again(method):
    up, down = DATA + np.array([30, 0, -20]), DATA - np.array([30, 0, -20])
    variation = qu.Variation("scale", measured_up=up, measured_down=down)
    result = qu.unfold(DATA, RESPONSE, method, variations=variation)
    for shift, data in zip(result.shifts["scale"], (up, down), strict=True):
        assert shift == approx(qu.unfold(data, RESPONSE, method).values - result.values, abs=0.1)
    moved = np.linalg.solve(RESPONSE.matrix, DATA + 3 * (up - DATA))
    tests = [qu.compare(DATA, RESPONSE, moved, variations=v).chi2 for v in ((), variation)]
    assert tests[1] < 0.6 * tests[0]


def test_a_background_as_a_fraction_of_the_data():
    shares = np.array([0.1, 0.3, 0.5])
    background = qu.Background(fraction=shares, scale_error=0.2, name="pileup")
    result, inverse = (
        qu.unfold(DATA, RESPONSE, qu.Invert(), backgrounds=background),
        np.linalg.inv(RESPONSE.matrix),
    )
    gain = inverse * (1 - shares)
    assert result.values == approx(gain @ DATA) and result.folded == approx(DATA)
    close(result.covariances["stat"], gain @ np.diag(DATA) @ gain.T)
    assert result.shifts["pileup_norm"][0] == approx(-0.2 * inverse @ (shares * DATA))
    assert not result.warnings
    options = {"backgrounds": qu.Background(fraction=shares), "count": 300}
    study = qu.pseudo_experiments(result.values, RESPONSE, qu.Invert(), **options)
    assert (np.abs(study.bias) < 0.2 * study.spread).all()
    with pytest.raises(qu.QunfoldError, match="percent"):
        qu.unfold(DATA, RESPONSE, backgrounds=qu.Background(fraction=10))


def test_a_reweighted_response_is_another_prior():
    other = np.array([3000.0, 2000, 500])
    response = RESPONSE.reweighted(other)
    assert response.truth == approx(other) and response.matrix == approx(RESPONSE.matrix)
    expected = qu.unfold(DATA, RESPONSE, qu.IBU(2, prior=other)).values
    assert qu.unfold(DATA, response, qu.IBU(2)).values == approx(expected)
    with pytest.raises(qu.QunfoldError, match="bins 1"):
        RESPONSE.reweighted([1, 0, 1])


@pytest.mark.parametrize("fakes", ["scaled", "purity"])
def test_a_product_has_the_statistics_of_both(fakes, tmp_path):
    rng = np.random.default_rng(1)

    def product(draw):
        parts = []
        for cells in (CELLS[::-1, ::-1] / 2, CELLS):
            filled, missed, faked = (
                draw(cells),
                draw(np.full(3, 2000.0)),
                draw(np.array([2000.0, 900, 300])),
            )
            parts.append(
                qu.Response(filled, truth=filled.sum(0) + missed, reco=filled.sum(1) + faked)
            )
        return parts[0] @ parts[1], parts

    response, (second, first) = product(np.array)
    assert response.matrix == approx(second.matrix @ first.matrix)
    qu.save(response, tmp_path / "r.root")
    result = qu.unfold(DATA, qu.read_response(tmp_path / "r.root"), qu.Invert(), fakes=fakes)
    options = {"fakes": fakes, "uncertainties": ()}
    toys = [
        qu.unfold(DATA, product(rng.poisson)[0], qu.Invert(), **options).values for _ in range(800)
    ]
    assert agrees_with_toys(result.covariances["response"], toys, 0.15)
    with pytest.raises(qu.QunfoldError, match="bins differ"):
        RESPONSE @ RESPONSE.rebin(measured=[0, 3, 9])


def test_slices_are_normalised_each_by_itself(sliced):
    shape, density = sliced.normalized(per=1), sliced.normalized(True, per=1)
    assert np.array([shape.values[:3].sum(), shape.values[3:].sum()]) == approx(1)
    assert density.values[:3] @ [1, 1, 2] == approx(1)
    toys = np.random.default_rng(2).multivariate_normal(sliced.values, sliced.covariance, 10_000)
    shapes = np.hstack([part / part.sum(1, keepdims=True) for part in np.hsplit(toys, [3])])
    assert agrees_with_toys(shape.covariance, shapes)
    with pytest.raises(qu.QunfoldError, match="several axes"):
        RESULT.normalized(per=0)


def test_parts_that_are_joined_again_keep_all_correlations(sliced):
    whole = sliced.with_source("matrix", covariance=np.ones((len(sliced.values),) * 2))
    spans = {"low": [0, 1], "high": [1, 3]}
    joined = qu.join({name: whole.merge(span, axis=1) for name, span in spans.items()})
    for name, covariance in whole.covariances.items():
        assert joined.covariances[name] == approx(covariance)
    assert not [warning for warning in joined.warnings if warning.code == "shared_data"]


def test_a_function_has_the_covariance_of_toys():
    def function(bins):
        return [(bins[0] - bins[2]) / (bins[0] + bins[2]), bins @ [0.5, 2, 6] / bins.sum()]

    found, rng = RESULT.apply(function), np.random.default_rng(3)
    for name in ("stat", "response"):
        toys = rng.multivariate_normal(RESULT.values, RESULT.covariances[name], 10_000)
        assert agrees_with_toys(found.covariances[name], list(map(function, toys)))
    assert not found.warnings
    (warning,) = RESULT.apply(lambda bins: bins[1] / (bins[0] - RESULT.values[0] + 80)).warnings
    assert warning.code == "nonlinear_function"


@pytest.mark.parametrize(
    "function",
    [
        np.sign,
        lambda b: abs(b[0] - RESULT.values[0]),
        lambda b: np.log(-b),
        np.argmax,
        lambda _: "a",
    ],
)
def test_a_function_without_a_derivative_is_refused(function):
    with pytest.raises(qu.QunfoldError, match="differentiated"):
        RESULT.apply(function)


def test_suggested_edges_reach_what_was_asked():
    rng, fine = np.random.default_rng(4), np.arange(0.0, 101, 2)
    true = rng.exponential(20, 20_000)
    reco = true + rng.normal(0, 1 + 0.1 * true)
    response = qu.Response.from_events(reco, true, reco_edges=fine, truth_edges=fine)
    edges = qu.suggest_edges(response, purity=0.6, stability=0.55, entries=300)
    merged = response.rebin(edges, edges)
    assert (edges[0], edges[-1]) == (0, 100) and len(edges) > 7
    assert merged.purity.min() >= 0.6 and merged.stability.min() >= 0.55
    assert (merged.reco - merged.fakes).min() >= 300
    with pytest.raises(qu.QunfoldError, match="Ask for less"):
        qu.suggest_edges(response, entries=1e6)
