"""Bit strings in every spelling."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import qunfold as qu
from qunfold.readout import bits
from qunfold.readout.counts import to_counts
from tests.helpers import A, kron
from tests.inputs.small_cases import MATRICES, invert


@pytest.mark.parametrize(
    "keys",
    [
        ("0 0", "0 1", "1 0", "1 1"),
        ("0x0", "0x1", "0x2", "0X3"),
        (0, 1, 2, 3),
        ("0b00", "0b01", "0b10", "0b11"),
        ("0", "1", "10", "11"),
        ("0", "1", "2", "3"),
        ("|00>", "|01>", "|10⟩", "|11⟩"),
        tuple(np.arange(4)),
    ],
)
def test_every_spelling_of_a_key(keys):
    response, counts = qu.Response.from_qubits(MATRICES[:2]), [400, 300, 200, 100]
    expected = np.linalg.solve(kron(MATRICES[:2]), counts)
    assert invert(dict(zip(keys, counts, strict=True)), response).values == approx(expected)


def test_ten_is_never_ten():
    response = qu.Response.from_qubits([np.eye(2)] * 4)
    assert invert({"10": 7, "1111": 1}, response).counts["0010"] == approx(7)
    with pytest.raises(qu.QunfoldError, match="decimal"):
        invert({"10": 7, "12": 1}, response)


def test_too_few_bits_names_both_widths():
    with pytest.raises(qu.QunfoldError, match=r"4 bits.*5 qubits"):
        invert({"1100": 100}, qu.Response.from_qubits([A] * 5))


def test_lost_zeros_are_padded_with_a_warning_where_the_qubits_are_listed():
    result = invert({"1": 800, "0": 200}, qu.Response.from_qubits([A, np.eye(2)], qubits=[4, 1]))
    assert result.counts["01"] == approx(1000)
    assert any("padded" in warning for warning in result.warnings)


@given(
    st.integers(1, 200).flatmap(
        lambda w: st.tuples(
            st.just(w), st.dictionaries(st.integers(0, 2**w - 1), st.integers(1, 10**6), min_size=1)
        )
    )
)
def test_keys_of_any_length_in_any_spelling(drawn):
    width, counts = drawn
    clean = {format(key, f"0{width}b"): n for key, n in counts.items()}
    for spell in (int, hex, bin, lambda key: " ".join(format(key, f"0{width}b"))):
        parsed = to_counts({spell(key): n for key, n in counts.items()}).at_width(width)
        assert parsed.to_dict() == clean
    assert np.array_equal(bits.from_words(bits.to_words(parsed.bits), width), parsed.bits)
