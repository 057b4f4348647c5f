"""What the default call works on, and lists, above ten qubits."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from tests.helpers import flip


def measured(width):
    response = qu.Response.from_qubits([flip(0.01, 0.03)] * width, shots=8192)
    return qu.apply_readout({"0" * width: 3000, "1" * width: 2000}, response), response


def test_listing_all_states_changes_no_value_and_no_statistical_error():
    counts, response = measured(12)
    listed = qu.unfold(counts, response)
    observed = qu.unfold(counts, response, qu.IBU(support="observed"))
    assert listed.method.support == "listed" and len(listed.values) == 2**12
    places = [int(label, 2) for label in observed.labels]
    assert listed.values[places] == approx(observed.values)
    assert listed.values.sum() == approx(5000)
    for source in ("stat", "response"):
        assert listed.variances[source][places] == approx(observed.variances[source], rel=1e-6)
    # The non-closure is a matrix over the leading strings, and here those are 64 against two.
    assert listed.errors[places] == approx(observed.errors, rel=0.05)
    unseen = [state for state in range(2**12) if f"{state:012b}" not in counts]
    assert not listed.values[unseen].any() and listed.errors[unseen].all()


def test_a_listed_result_survives_its_file(tmp_path):
    made = qu.unfold(*measured(11))
    qu.save(made, tmp_path / "listed.root")
    read = qu.read_result(tmp_path / "listed.root")
    assert read.method == made.method and read.labels == made.labels
    assert read.covariance == approx(made.covariance)


@pytest.mark.parametrize("width", [12, 30])
def test_the_steps_of_a_scan_can_be_told_apart(width):
    found = qu.scan(*measured(width), target="max")
    assert (np.diff(found.strengths) > 0).all()


def peak_with_neighbours(width, shots, seed):
    """97 % of the true shots in one string, and the rest in three that are one flip away."""
    strings = [f"{(2**width // 3) ^ flipped:0{width}b}" for flipped in (0, 1, 2, 4)]
    chances = np.array([0.97, 0.015, 0.01, 0.005])
    drawn = np.random.default_rng([1, seed]).multinomial(shots, chances).tolist()
    response = qu.Response.from_qubits([flip(0.01, 0.03)] * width, shots=8192)
    counts = qu.apply_readout(dict(zip(strings, drawn, strict=True)), response, seed)
    return counts, response.replica(seed), dict(zip(strings, shots * chances, strict=True))


@pytest.mark.parametrize(("width", "least"), [(11, 0.95), (20, 0.945), (35, 0.91)])
def test_many_shots_do_not_stop_the_correction_early(width, least):
    for seed in range(6):
        counts, response, truth = peak_with_neighbours(width, 300_000, seed)
        found = qu.unfold(counts, response, uncertainties=()).counts
        assert least < found[next(iter(truth))] / 300_000 < 0.98


@pytest.mark.slow
def test_a_peak_that_takes_every_shot_keeps_an_error():
    took_all = 0
    for seed in range(60):
        counts, response, truth = peak_with_neighbours(14, 500, seed)
        result, place = qu.unfold(counts, response), int(next(iter(truth)), 2)
        assert abs(result.values[place] - 485) < 3.5 * result.errors[place]
        took_all += result.values[place] > 499
    assert took_all


def test_a_string_that_the_inverse_shows_is_listed_even_if_it_comes_out_empty():
    counts, response, truth = peak_with_neighbours(17, 10_000, 0)
    result = qu.unfold(counts, response, qu.IBU(100, support="observed", sparsity=64))
    weak = list(truth)[2]
    place = result.labels.index(weak)
    assert result.values[place] < 1 and truth[weak] < 2 * result.errors[place]


def test_a_table_shows_uncertain_zeros_before_strings_that_were_never_read():
    counts, response = measured(14)
    rows = [line.split()[0] for line in str(qu.unfold(counts, response)).splitlines()[2:18]]
    assert set(rows) <= set(counts)
