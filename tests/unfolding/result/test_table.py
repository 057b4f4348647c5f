"""A result as it is printed."""

import numpy as np
import pytest

import qunfold as qu
from tests.helpers import flip


def cells(result, row):
    return str(result).splitlines()[2 + row].split()


def test_values_are_rounded_to_their_errors():
    result = qu.unfold(
        [1521.4, 2.5e6 + 0.3], qu.Response.from_probabilities(np.eye(2)), qu.Invert()
    )
    assert cells(result, 0)[1:4] == ["1521", "±", "39"]
    assert cells(result, 1)[1:4] == ["2500000", "±", "1600"]


@pytest.mark.parametrize("bins", [16, 17])
def test_a_table_says_when_it_is_cut_short(bins):
    result = qu.unfold([100] * bins, qu.Response.from_probabilities(np.eye(bins)), qu.Invert())
    for shown in str(result), result._repr_html_():
        assert ("the first 16 of 17 bins" in shown) == (bins == 17)


@pytest.mark.parametrize("uncertainties", [(), ("stat",)])
@pytest.mark.parametrize("width", [1, 12])
@pytest.mark.parametrize(("ones", "is_doubted"), [(980, False), (700, True)])
def test_only_a_significantly_negative_bin_is_a_warning(width, uncertainties, ones, is_doubted):
    """A true 0 is read as 1 in 1,000 ± 30 of these shots."""
    response = qu.Response.from_qubits([flip(0.1, 0.1)] + [np.eye(2)] * (width - 1))
    counts = {"0" * width: 10_000 - ones, "1".zfill(width): ones}
    result = qu.unfold(counts, response, qu.Invert(), uncertainties=uncertainties)
    assert result.values.min() < -20
    assert any("negative" in note for note in result.warnings) == is_doubted
