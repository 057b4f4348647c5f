"""The language of expressions: as it reads, and against real TTree::Draw."""

import ast
import os
import random
import re

import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

import qunfold as qu
from qunfold.io.events.expressions import Expression
from tests.inputs.real_root import in_root, needs_root

EVENTS = 60
GENERATED = int(os.environ.get("GENERATED_EXPRESSIONS", 800))


def write_tree(path, columns):
    with uproot.recreate(path) as file:
        file.mktree("t", {name: ak.Array(c).type.content for name, c in columns.items()})
        file["t"].extend(columns)
    return qu.Events(path, "t")


def entries(events, selection, count):
    """How often each event is filled."""
    return events.histogram(qu.Observable("id", np.arange(count + 1)), selection).values()


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    columns = {
        "id": np.arange(4),
        "n": np.array([2, 1, -3, 0], "i4"),
        "flag": np.array([1, 0, 1, 0], "i4"),
        "wide": np.array([2**62 + 1, 2**62, 1, 0], "u8"),
        "x": np.array([0.5, -4.0, 3.5, 7.0]),
        "btag": ak.values_astype([[], [0], [1], [0, 2]], "int32"),
        "pt": ak.Array([[], [50.0], [10.0], [50.0, 40.0]]),
        "fixed": np.arange(16.0).reshape(4, 4),
        "lambda": np.array([1, 0, 0, 0]),
    }
    return write_tree(tmp_path_factory.mktemp("trees") / "four.root", columns)


@pytest.mark.parametrize(
    ("selection", "expected"),
    {
        "id >= 0 && btag[0]": [0, 0, 1, 0],
        "!btag[0]": [0, 1, 0, 1],
        "btag[1] != 1": [0, 0, 0, 1],
        "not pt[0] > 30": [0, 0, 1, 0],
        "count(pt) == 0 or pt[0] < 30": [1, 0, 1, 0],
        "where(count(pt) > 0, pt[0], 0) < 30": [1, 0, 1, 0],
        "n % 2 == 1": [0, 1, 0, 0],
        "x % (2 * pi) > 2": [0, 1, 1, 0],
        "mod(n, 2) == 1": [0, 1, 1, 0],
        "(~n & 2) != 0": [0, 1, 1, 1],
        "~flag": [0, 1, 0, 1],
        "~flag & (x > 0)": [0, 0, 0, 1],
        "~flag & ~(n * 0)": [0, 1, 0, 1],
        "~(x > 0)": [0, 1, 0, 0],
        "1 < (n & 2)": [1, 0, 0, 0],
        "(wide & 0x4000000000000001) == 1": [0, 0, 1, 0],
        "count(pt > 30) == 1": [0, 1, 0, 0],
        "count(btag) == 1": [0, 1, 1, 0],
        "n != 0 && x / n > 0": [1, 0, 0, 0],
        "0 < x <= 3.5": [1, 0, 1, 0],
        "fixed > 3 * id + 3": [0, 1, 2, 3],
        "lambda && true": [1, 0, 0, 0],
        "(x > 0) * flag": [1, 0, 1, 0],
    }.items(),
)
def test_selections_as_they_read(four, selection, expected):
    assert entries(four, selection, 4).tolist() == expected


@pytest.mark.parametrize(
    ("selection", "cause"),
    {
        "(x > 5) & n > 0": "bind tighter",
        "n & 2 == 2": "bind tighter",
        "n > 0 || pt[0] > 30": "too short",
        "x / n > 1": "x/0",
        "sqrt(x) > 1": "sqrt",
        "x % 2 > 1": "whole numbers",
        "n % 4 * 2 > 1": "brackets",
        "n**2**3 > 100": "from the left",
        "x > 1 == flag": "range",
        "~n": "flip its bits",
        "x * (n > 0)": "as weights",
        "x ^ 2 > 1": "power",
    }.items(),
)
def test_selections_with_two_meanings_are_refused(four, selection, cause):
    with pytest.raises(qu.QunfoldError, match=cause):
        entries(four, selection, 4)


def test_an_event_without_the_object_has_no_value_and_is_a_miss(four):
    leading = qu.Observable("pt[0]", [0, 100])
    assert four.histogram(leading).sum(flow=True).value == 3
    assert four.response(leading, qu.Observable("id", [0, 4])).efficiency == [0.75]


def generated(rng, depth):
    """Brackets are left to chance, so that precedence is tested too."""
    if depth == 0 or rng.random() < 0.15:
        leaves = "x y n u flag n flag pt[0] pt[1] tag[0] tag[1] pt tag 0 1 2 3 0.5 2.5"
        return rng.choice(leaves.split())
    first, second, kind = generated(rng, depth - 1), generated(rng, depth - 1), rng.random()
    if kind < 0.1:
        text = f"{rng.choice(['abs', 'sqrt', 'log', 'floor', 'fabs', 'tanh'])}({first})"
    elif kind < 0.15:
        text = f"{rng.choice(['min', 'max', 'pow'])}({first}, {second})"
    elif kind < 0.27:
        text = rng.choice("!!-") + first
    elif kind < 0.34:
        # ROOT crashes on a remainder by zero, so the divisor is followed by nothing that makes one.
        return f"({first} % {rng.choice('2357')}{rng.choice(['', '', ' * 2', ' + 1', ' > 0'])})"
    else:
        operators = [
            "+",
            "-",
            "*",
            "/",
            "**",
            "&",
            "|",
            "&&",
            "&&",
            "||",
            "||",
            "<",
            ">",
            "<=",
            ">=",
            "==",
            "!=",
        ]
        text = f"{first} {rng.choice(operators)} {second}"
    return f"({text})" if rng.random() < 0.65 else text


DRAW = """
ROOT.gErrorIgnoreLevel = ROOT.kFatal
file = ROOT.TFile("t.root")
tree, answer = file.Get("t"), []
for selection in given:
    count = tree.Draw("id", selection, "goff")
    answer.append(None if count < 0 else [int(tree.GetV1()[k]) for k in range(count)])
"""


def is_range(text):
    """The one stated difference that the generator can make: 1 < x < 5 is taken as it reads."""
    tree = ast.parse(re.sub("!(?!=)", "~", text).replace("&&", "and").replace("||", "or"))
    return any(isinstance(node, ast.Compare) and len(node.ops) > 1 for node in ast.walk(tree))


@needs_root
@pytest.mark.slow
def test_generated_selections_give_the_entries_of_ttree_draw_or_are_refused(tmp_path):
    rng, sizes = np.random.default_rng(0), np.arange(EVENTS) % 4
    # Quarters keep sums and products exact, so that rounding decides no comparison.
    columns = {
        "id": np.arange(EVENTS),
        "x": rng.integers(-20, 20, EVENTS) / 4,
        "y": (rng.integers(1, 20, EVENTS) / 4).astype("f4"),
        "n": rng.integers(-4, 5, EVENTS).astype("i4"),
        "u": rng.integers(1, 8, EVENTS).astype("u4"),
        "flag": rng.random(EVENTS) < 0.5,
        "pt": ak.unflatten(rng.integers(1, 20, sizes.sum()) / 4, sizes),
        "tag": ak.unflatten(rng.integers(0, 3, sizes.sum()).astype("i4"), sizes),
    }
    events, chance = write_tree(tmp_path / "t.root", columns), random.Random(0)
    texts = [generated(chance, chance.choice([1, 2, 2, 3])) for _ in range(GENERATED)]
    texts = [text for text in dict.fromkeys(texts) if not is_range(text)]
    agreed, differing = 0, []
    for text, drawn in zip(texts, in_root(tmp_path, DRAW, texts), strict=True):
        try:
            ours = entries(events, text, EVENTS)
        except qu.QunfoldError:
            continue
        if drawn is not None:
            is_same = np.array_equal(ours, np.bincount(drawn, minlength=EVENTS))
            agreed += is_same
            differing += [] if is_same else [text]
    print(f"{len(texts)} selections, {agreed} with the same entries")
    assert not differing, differing
    assert agreed > len(texts) / 2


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


def test_expressions():
    columns = {"n": np.array([1, 3], dtype=np.uint32), "pt": ak.Array([[5.0, 1.0], []])}
    for text, expected in {
        "n - 2": [-1, 1],
        "0 < n < 2": [True, False],
        "(n > 2) | (n & 1)": [1, 1],
        "where(n > 2, n, -1)": [-1, 3],
        "count(pt)": [2, 0],
        "sum(pt * n)": [6, 0],
        "any(pt > 4)": [True, False],
        "pt[1] > 0": [True, False],
        "9**9**9 > n": [True, True],
        "max(n, 2)": [2, 3],
    }.items():
        assert Expression(text)(columns).tolist() == expected


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.__class__",
        "x.sum()",
        "open('f')",
        "[x for x in y]",
        "lambda: 1",
        "'text'",
        "x if y else z",
        "x > 1 & y > 2",
        "x ^ 2",
        "sqrt(x, y)",
        "(" * 500 + "x" + ")" * 500,
        "-" * 1900 + "x",
        "",
    ],
)
def test_an_expression_is_never_code(text):
    with pytest.raises(qu.QunfoldError):
        Expression(text)


def test_rows_of_a_matrix_and_what_root_reads_otherwise(tmp_path):
    columns = {
        "id": np.arange(2),
        "m": np.arange(12.0).reshape(2, 2, 3),
        "y": np.array([np.nan, 1]),
    }
    with uproot.recreate(tmp_path / "m.root") as file:
        file.mktree("t", {key: np.dtype((a.dtype, a.shape[1:])) for key, a in columns.items()})
        file["t"].extend(columns)
    events = qu.Events(tmp_path / "m.root", "t")
    assert list(entries(events, "m[1][0] == 9", 2)) == [0, 1]
    assert list(entries(events, "m[1] > 3", 2)) == [2, 3]
    for text in ("id == y == 0", "max(0.5, y) > 0.4"):
        with pytest.raises(qu.QunfoldError):
            entries(events, text, 2)


def test_a_sum_that_is_too_long_is_told_to_take_brackets():
    with pytest.raises(qu.QunfoldError, match="Group them in brackets"):
        Expression("+".join("x" * 750))
    grouped = "+".join(["(" + "+".join("x" * 250) + ")"] * 3)
    assert Expression(grouped)({"x": np.ones(1)}) == 750
