"""Distributions inside a sector."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from analysis.inputs import distance_of_counts
from analysis.validation import sectors
from analysis.validation.chains import Chain
from tests.helpers import assert_same_result


def taken(width, seed=0):
    return sectors.Noisy(Chain("", width, 1, 0.4, pieces=1 + width // 20)).draw(seed)


@pytest.mark.parametrize("width", [6, 12])
def test_inversion_is_the_whole_inverse_inside_the_sector(width, tmp_path):
    (counts, response), sector = taken(width), qu.Sector(ones=width // 2)
    result = qu.unfold(counts, response, qu.Invert(), sector=sector, propagation="exact")
    inside = sectors.cut(qu.unfold(counts, response, qu.Invert(), uncertainties=()).counts)
    share = sum(inside.values()) / 10_000
    assert {key: result.counts[key] * share for key in inside} == approx(inside)
    assert result.outside[0] == approx(1 - share)
    top = int(result.values.argmax())
    chance = qu.expectation(counts, response, result.labels[top], sector=sector)
    assert result.errors[top] / 10_000 == approx(chance.error, rel=0.05)
    qu.save(result, tmp_path / "result.root")
    read = qu.read_result(tmp_path / "result.root")
    assert_same_result(read, result)
    assert read.outside == result.outside


@pytest.mark.parametrize("width", [8, 12, 30])
def test_it_beats_both_the_cut_and_unfolding_without_the_sector(width):
    chain = Chain("", width, 1, 0.4, pieces=1 + width // 15)
    sample = sectors.true_sample(chain, np.random.default_rng(0))
    counts = qu.apply_readout(sample, chain.response)
    own = qu.unfold(counts, chain.response, sector=qu.Sector(width // 2), uncertainties=())
    plain = qu.unfold(counts, chain.response, uncertainties=())
    others = [distance_of_counts(each, sample) for each in (sectors.cut(counts), plain.counts)]
    assert distance_of_counts(own.counts, sample) < min(others)
    assert own.values.sum() == approx(10_000)
    assert sum(sectors.cut(own.counts).values()) == approx(10_000)
    assert own.method.prior is None


@pytest.mark.slow
@pytest.mark.parametrize("width", [6, 12])
def test_errors_cover_the_leading_strings_under_gate_noise(width):
    chain, sector, pulls = Chain("", width, 1, 0.4), qu.Sector(width // 2), []
    decay = [[1 - sectors.EXCITATION, sectors.DECAY], [sectors.EXCITATION, 1 - sectors.DECAY]]
    folded = qu.Response.from_qubits([decay] * width).fold(chain.truth)
    leading = list(chain.truth)[:8]
    inside = np.bitwise_count(np.arange(2**width)) == width // 2
    truth = 10_000 * folded[[int(key, 2) for key in leading]] / (folded @ inside)
    for seed in range(25):
        result = qu.unfold(*sectors.Noisy(chain).draw(seed), sector=sector, toys=40)
        places = [result.labels.index(key) for key in leading]
        pulls += list((result.values[places] - truth) / result.errors[places])
    assert 0.58 < np.mean(np.abs(pulls) < 1) < 0.9


def test_a_marginal_is_the_mean_of_its_projectors():
    (counts, response), sector = taken(12), qu.Sector(6)
    result = qu.marginal(counts, response, [11, 0], sector=sector)
    found = qu.expectation(counts, response, "1" + "I" * 10 + "0", sector=sector)
    assert (result.values[1], result.errors[1]) == approx((1e4 * found.value, 1e4 * found.error))


@pytest.mark.parametrize("width", [6, 12])
def test_refusals(width):
    counts, response = taken(width)
    with pytest.raises(qu.QunfoldError, match="too little"):
        qu.unfold(counts, response, sector=qu.Sector(ones=width))
    with pytest.raises(qu.QunfoldError, match="takes no sector"):
        qu.compare(counts, response, counts, sector=qu.Sector(width // 2))
    with pytest.raises(qu.QunfoldError, match="must lie in"):
        qu.pseudo_experiments(counts, response, count=2, sector=qu.Sector(width // 2))
    with pytest.raises(qu.QunfoldError, match="needs a sector"):
        _ = qu.unfold(counts, response, uncertainties=()).outside
