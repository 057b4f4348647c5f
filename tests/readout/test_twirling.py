"""Twirled readout, against closed forms and toys."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from analysis.inputs import counts_of_shots, planted_device
from analysis.validation.twirling import twirled
from tests.helpers import as_counts, flip
from tests.inputs.devices import diagonal

ERRORS = np.array([8000, 300, 200, 400, 250, 30, 20, 800])
DATA = np.array([4000, 200, 150, 500, 350, 100, 300, 4400])


def test_a_z_string_is_the_ratio_of_two_parities():
    response = qu.Response.from_twirled(as_counts(ERRORS))
    found = qu.expectation(as_counts(DATA), response, "ZZI")
    in_data, in_errors = (diagonal("ZZI") @ own / 1e4 for own in (DATA, ERRORS))
    value = in_data / in_errors
    assert found.value == approx(value)
    assert found.error**2 == approx(
        (1 - in_data**2 + value**2 * (1 - in_errors**2)) / 1e4 / in_errors**2
    )
    assert response.matrix[6, 3] == approx(ERRORS[6 ^ 3] / 1e4)


@pytest.mark.parametrize("sector", [None, qu.Sector(strings=["000", "111", "110"])])
def test_projectors_agree_with_the_inverted_distribution(sector):
    response, strings = qu.Response.from_twirled(as_counts(ERRORS)), ["1Z0", "II1", "111"]
    found = qu.expectations([as_counts(DATA)], response, strings, sector=sector)
    inverse = qu.unfold(as_counts(DATA), response, qu.Invert(), sector=sector)
    weights = np.array(list(map(diagonal, strings))) / 1e4
    assert found.values[0] == approx(weights @ inverse.values)
    for source, own in found.covariances.items():
        assert own == approx(weights @ inverse.covariances[source] @ weights.T)


def test_a_distribution_has_the_error_of_one_calibration_for_all_columns():
    response, counts = qu.Response.from_twirled(as_counts(ERRORS)), as_counts(DATA)
    exact, toys = (
        qu.unfold(counts, response, qu.Invert(), propagation=how) for how in ("exact", "bootstrap")
    )
    assert toys.variances["response"] == approx(exact.variances["response"], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("masks", [32, 64])
def test_errors_hold_the_spread_between_masks(masks):
    device, rng, pulls = (
        qu.Response.from_qubits([flip(0.002, 0.15)] * 8),
        np.random.default_rng(0),
        [],
    )
    for _ in range(120):
        data, zeros = (twirled(np.full((20_000, 8), bit), device, masks, rng) for bit in (1, 0))
        found = qu.expectation(data, qu.Response.from_twirled(zeros), "Z" * 8)
        pulls.append((found.value - 1) / found.error)
    assert abs(np.mean(pulls)) < 0.3
    assert np.std(pulls) == approx(1, abs=0.2)
    assert (
        "masks differ"
        in qu.unfold(data, qu.Response.from_twirled(zeros), uncertainties=()).warnings[0]
    )


def test_any_width_with_errors_that_no_cluster_holds(tmp_path):
    rng = np.random.default_rng(0)

    def errors():
        return (rng.random((20_000, 24)) < 0.01) ^ (rng.random((20_000, 1)) < 0.05)

    response, counts = (
        qu.Response.from_twirled(counts_of_shots(errors())),
        counts_of_shots(~errors()),
    )
    found = qu.expectations([counts], response, ["Z" * 24, "I" * 21 + "111"])
    assert np.abs((found.values - 1) / found.errors).max() < 3.5
    assert not found.warnings
    assert "are correlated" in response.warnings[0]
    few = qu.marginal(counts, response, [0, 9, 23], qu.Invert())
    assert few.values[7] == approx(20_000, abs=3.5 * few.errors[7])
    qu.save(response, tmp_path / "twirl.root")
    read = qu.expectations([counts], qu.read_response(tmp_path / "twirl.root"), ["Z" * 24])
    assert read.errors[0, 0] == approx(found.errors[0, 0])


def test_a_wide_sector_goes_through_the_clusters():
    device, rng = planted_device(22, [(3, 17)]), np.random.default_rng(0)
    state = np.arange(22) % 2 ^ (np.arange(20_000)[:, None] % 4 == 0)
    data, zeros = (twirled(own, device, 200, rng) for own in (state, 0 * state))
    response, sector = qu.Response.from_twirled(zeros), qu.Sector(11)
    assert (3, 17) in response.clusters
    own = qu.expectation(data, response, "I" * 21 + "Z", sector=sector)
    toys = [
        qu.expectation(data, response.replica(n), "I" * 21 + "Z", sector=sector) for n in range(40)
    ]
    assert own.value == approx(0.5, abs=3.5 * own.error)
    assert own.response_error == approx(np.std([toy.value for toy in toys]), rel=0.35)


def test_mistakes():
    with pytest.raises(qu.QunfoldError, match="untwirl"):
        qu.Response.from_twirled(as_counts(DATA))
    with pytest.raises(qu.QunfoldError, match="all-zero state alone"):
        qu.Response.from_twirled({"0": {"0": 9}, "1": {"1": 9}})
    with pytest.raises(qu.QunfoldError, match="read twice"):
        qu.Response.from_twirled(as_counts(ERRORS)).select([0, 0])
    counts = qu.untwirl([{"001": 50}, {"110": 50}], ["001", "110"])
    assert counts == {"000": 100}
    response = qu.Response.from_twirled(as_counts(ERRORS))
    assert "only 2" in qu.expectations([counts], response, ["ZZZ"]).warnings[0]
    counts["000"] += 1
    assert "were changed" in qu.expectations([counts], response, ["ZZZ"]).warnings[0]
