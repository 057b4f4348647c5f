"""Filling from trees, and the language of expressions."""

import shutil

import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

import qunfold as qu
from qunfold.io.events.expressions import Expression
from qunfold.response.response import to_response
from tests.helpers import close
from tests.inputs.files import EXPECTED, FILES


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


EVENTS = EXPECTED["events_ttree.root"]["events"]
TREES = ["events_ttree.root", "events_rntuple.root"]


def sides(reco, truth):
    return qu.Observable(reco, EVENTS["measured_edges"]), qu.Observable(
        truth, EVENTS["truth_edges"]
    )


def check(response, expected, copies=1):
    close(response.matrix * response.truth / copies, expected["response"])
    close(response.truth / copies, expected["truth"])
    close(response.fakes / copies, expected["fakes"])
    close(
        to_response(response).model.spread(to_response(response).model.cells.variances) / copies,
        expected["response_variances"],
    )


@pytest.mark.parametrize("step", [333, 10**6])
@pytest.mark.parametrize("name", TREES)
def test_events_and_jets(name, step):
    events = qu.Events(FILES / name, "events", weight="weight", step=step)
    selections = {"reco_selection": "pass_reco", "truth_selection": "pass_truth"}
    check(events.response(*sides("reco_pt", "truth_pt"), **selections), EVENTS["event_level"])
    check(
        events.response(*sides("reco_jet_pt", "truth_jet_pt"), match="reco_jet_match"),
        EVENTS["jet_level"],
    )
    everything = qu.Observable("truth_pt", [-1e4, 1e9])
    assert events.histogram(everything).values()[0] == EVENTS["sum_weight"]
    unweighted = qu.Events(FILES / name, "events", step=step)
    assert (
        unweighted.histogram(everything, "pass_truth && !pass_reco").values()[0]
        == EVENTS["truth_only"]
    )
    assert (
        unweighted.histogram(qu.Observable("reco_jet_pt", [-1e4, 1e9])).values()[0]
        == EVENTS["reco_jets"]
    )


def test_many_files_by_glob(tmp_path):
    for name in TREES:
        shutil.copy(FILES / name, tmp_path)
    events = qu.Events([tmp_path / "*.root", tmp_path / TREES[0]], "events", weight="weight")
    check(
        events.response(*sides("reco_jet_pt", "truth_jet_pt"), match="reco_jet_match"),
        EVENTS["jet_level"],
        2,
    )


def test_from_arrays():
    tree = uproot.open(FILES / TREES[0])["events"].arrays(
        ["reco_pt", "truth_pt", "weight", "pass_reco", "pass_truth"], library="np"
    )
    response = qu.Response.from_events(
        np.where(tree["pass_reco"], tree["reco_pt"], np.nan),
        tree["truth_pt"],
        weights=tree["weight"],
        reco_edges=EVENTS["measured_edges"],
        truth_edges=EVENTS["truth_edges"],
        reco_passes=tree["pass_reco"],
        truth_passes=tree["pass_truth"],
    )
    check(response, EVENTS["event_level"])


def test_two_axes_flatten_with_the_first_fastest():
    edges = [[0, 1, 2, 3], [0, 1, 2]]
    response = qu.Response.from_events(
        [[2.5], [0.5]], [[0.5], [1.5]], reco_edges=edges, truth_edges=edges
    )
    assert np.argwhere(response.matrix).tolist() == [[2, 3]]


def test_mistakes(tmp_path):
    with uproot.recreate(tmp_path / "t.root") as file:
        file["t"] = {
            "reco": ak.Array([[1.0, 2.0]]),
            "true": ak.Array([[1.5]]),
            "twice": ak.Array([[0, 0]]),
            "x": np.array([np.nan]),
        }
    events, both = (
        qu.Events(tmp_path / "t.root", "t"),
        (qu.Observable("reco", [0, 3]), qu.Observable("true", [0, 3])),
    )
    for match, cause in (
        ("twice", "count twice"),
        ("twice + 1", "points past"),
        (None, "match"),
        ("twise", "Did you mean 'twice'"),
    ):
        with pytest.raises(qu.QunfoldError, match=cause):
            events.response(*both, match=match)
    with pytest.raises(qu.QunfoldError, match="NaN"):
        events.histogram(qu.Observable("x", [0, 1]))
    with pytest.raises(qu.QunfoldError, match="No file matches"):
        qu.Events(tmp_path / "none*.root", "t")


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
