import pickle

import numpy as np
import pytest

import qunfold as qu
from tests.helpers import PROJECT


@pytest.fixture
def result():
    """True bin 1 is never measured."""
    response = qu.Response([[900, 0, 100], [100, 0, 900]], truth=[1000, 500, 1000])
    return qu.unfold([500, 400], response, qu.IBU(3))


def described(warnings):
    return [(str(own), own.code, own.bins) for own in warnings]


def test_a_warning_is_a_string_with_a_code_and_bins(result):
    warning = result.warnings[-1]
    assert isinstance(warning, str) and "never measured" in warning
    assert (warning.code, warning.bins) == ("unmeasured_bins", (1,))
    caught = qu.QunfoldWarning(warning)
    assert (caught.code, caught.bins) == (warning.code, warning.bins)


def test_codes_and_bins_survive_files_and_workers(result, tmp_path):
    qu.save(result, tmp_path / "result.root")
    assert described(qu.read_result(tmp_path / "result.root").warnings) == described(
        result.warnings
    )
    assert described(pickle.loads(pickle.dumps(result.warnings))) == described(result.warnings)


def test_a_warning_that_was_stored_without_a_code_is_other():
    path = PROJECT / "tests/data/released/format_1/series/unfolded.root"
    assert [own.code for own in qu.read_expectations(path).warnings] == ["other"]


def test_negative_data_are_named_once():
    response = qu.Response(np.array([[900, 100], [100, 900]]))
    result = qu.unfold([500, 5], response, qu.IBU(3), backgrounds=[[0, 20]])
    assert [own.bins for own in result.warnings if own.code == "negative_data"] == [(1,)]
