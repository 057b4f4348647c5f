"""Invariants and parsers, on generated inputs."""

import json
from contextlib import suppress

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import qunfold as qu
from qunfold.io.events.expressions import Expression
from qunfold.io.formats.table import read_table
from qunfold.io.parsers.json_tree import parse_json
from qunfold.readout import bits
from qunfold.readout.counts import to_counts
from qunfold.response.response import to_response
from qunfold.workflow.config.yaml_text import parse_yaml
from tests.helpers import as_counts, close, flip, kron

RATES = st.floats(0.001, 0.2)


@st.composite
def devices(draw):
    matrices = draw(st.lists(st.builds(flip, RATES, RATES), min_size=2, max_size=4))
    size = 2 ** len(matrices)
    counts = draw(st.lists(st.integers(0, 3000), min_size=size, max_size=size).filter(any))
    return matrices, np.array(counts, dtype=float)


@given(devices(), st.sampled_from([qu.IBU(7), qu.IBU(), qu.Invert(), qu.Ignis(), qu.TUnfold(0.01)]))
def test_totals_are_kept_and_covariances_are_covariances(device, method):
    matrices, counts = device
    result = qu.unfold(
        as_counts(counts), qu.Response.from_qubits(matrices, shots=1000), method, toys=10
    )
    assert result.values.sum() == approx(counts.sum())
    assert result.values.min() >= 0 or not method.is_bounded
    for covariance in result.covariances.values():
        assert np.allclose(covariance, covariance.T)
        assert np.linalg.eigvalsh(covariance)[0] >= -1e-9 * max(np.trace(covariance), 1)


@given(devices(), st.randoms(), st.sampled_from([qu.IBU(5), qu.Invert(), qu.Ignis()]))
def test_relabelled_qubits_give_the_relabelled_result(device, random, method):
    matrices, counts = device
    order = random.sample(range(len(matrices)), len(matrices))

    def relabel(table):
        return {"".join(key[-1 - bit] for bit in reversed(order)): n for key, n in table.items()}

    response = qu.Response.from_qubits(matrices)
    plain = qu.unfold(as_counts(counts), response, method, uncertainties=())
    moved = qu.unfold(relabel(as_counts(counts)), response.select(order), method, uncertainties=())
    assert moved.counts == approx(relabel(plain.counts), abs=1e-6)


@given(devices())
def test_ignis_is_the_constrained_minimum(device):
    matrices, counts = device
    response, matrix = qu.Response.from_qubits(matrices), kron(matrices)
    values = qu.unfold(counts, response, qu.Ignis(), uncertainties=()).values
    # Karush, Kuhn and Tucker: one slope in all filled bins, and no smaller one in any other.
    slope = matrix.T @ (matrix @ values - counts)
    assert values.min() >= 0
    assert values.sum() == approx(counts.sum())
    assert slope[values > 0] == approx(slope.min(), abs=1e-9 * counts.sum())


@given(st.permutations(range(7)), st.integers(0, 2**32))
def test_folding_clusters_on_any_bits(order, seed):
    rng = np.random.default_rng(seed)
    groups = [tuple(order[:3]), tuple(order[3:5]), (order[5],), (order[6],)]
    matrices = {
        group: rng.dirichlet(np.ones(2 ** len(group)), 2 ** len(group)).T for group in groups
    }
    expected = np.ones((128, 128))
    for group, matrix in matrices.items():
        local = sum((np.arange(128) >> bit & 1) << place for place, bit in enumerate(group))
        expected *= matrix[np.ix_(local, local)]
    response, vector = qu.Response.from_clusters(matrices), rng.random(128)
    close(response.matrix, expected)
    close(response.fold(vector), expected @ vector)
    close(to_response(response).model.backfold(vector), vector @ expected)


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


@given(
    st.lists(st.floats(0, 1e9).map(lambda x: round(x, 2)), min_size=2, max_size=9),
    st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("  ", "."), ("|", ".")]
    ),
    st.sampled_from(["", "My run, 2026\n\n", "# note\n"]),
)
def test_tables_in_any_dialect(numbers, dialect, title):
    delimiter, mark = dialect
    rows = [
        f"{place:04b}{delimiter}{number:.2f}".replace(".", mark)
        for place, number in enumerate(numbers)
    ]
    text = title + f"State{delimiter}COUNT\n" + "\n\n".join(rows)
    assert list(read_table(text, "measured").values()) == numbers


@settings(max_examples=400)
@given(st.text("01 2,.;\t\n\"'#e-xstaecount[]{}:&*<", min_size=1, max_size=60))
def test_parsers_raise_nothing_but_our_error(text):
    for parse in (
        lambda: read_table(text, "measured"),
        lambda: read_table(text, "response"),
        lambda: [parse_json(text)],
        lambda: parse_yaml(text),
        lambda: Expression(text),
    ):
        with suppress(qu.QunfoldError):
            assert parse() is not None


NAMES = st.sampled_from(
    [
        "0",
        "01",
        "counts",
        "data",
        "results",
        "cals",
        "axes",
        "storage",
        "num_bits",
        "samples",
        "__value__",
    ]
)


@settings(max_examples=300)
@given(
    st.recursive(
        st.none() | st.integers(-1, 3) | NAMES,
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner, max_size=3),
    )
)
def test_any_json_is_read_or_refused(tmp_path_factory, document):
    path = tmp_path_factory.getbasetemp() / "any.json"
    path.write_text(json.dumps(document))
    for read in (qu.read_measured, qu.read_response):
        with suppress(qu.QunfoldError):
            assert read(path) is not None


@given(
    st.recursive(
        st.sampled_from(["x", "y", "2.5"]),
        lambda e: (
            st.builds("({} {} {})".format, e, st.sampled_from("+-*"), e) | e.map("abs({})".format)
        ),
    )
)
def test_expressions_agree_with_python(text):
    columns = {"x": np.array([1.5, -2.0]), "y": np.array([0.25, 3.0])}
    assert np.array_equal(Expression(text)(columns), eval(text, columns.copy()))
