"""What the default call works on, and lists, above ten qubits."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from tests.helpers import flip


def measured(width):
    response = qu.Response.from_qubits([flip(0.01, 0.03)] * width, shots=8192)
    return qu.apply_readout({"0" * width: 3000, "1" * width: 2000}, response), response


def test_listing_all_states_changes_no_number():
    counts, response = measured(12)
    listed = qu.unfold(counts, response)
    observed = qu.unfold(counts, response, qu.IBU(support="observed"))
    assert listed.method.support == "listed" and len(listed.values) == 2**12
    places = [int(label, 2) for label in observed.labels]
    assert listed.values[places] == approx(observed.values)
    assert listed.values.sum() == approx(5000)
    assert listed.errors[places[:2]] == approx(observed.errors[:2], rel=1e-6)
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
