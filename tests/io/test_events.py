"""Filling from trees."""

import shutil

import awkward as ak
import numpy as np
import pytest
import uproot

import qunfold as qu
from tests.helpers import close
from tests.inputs.files import EXPECTED, FILES
from tests.inputs.real_root import in_root, needs_root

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
        response._model.spread(response._model.cells.variances) / copies,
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


@needs_root
@pytest.mark.slow
def test_split_branches_leaf_lists_and_the_weight_of_the_tree(tmp_path):
    in_root(
        tmp_path,
        "ROOT.gInterpreter.Declare('struct Jet { float pt; };')\n"
        "ROOT.gInterpreter.ProcessLine(given)",
        """{TFile f("t.root", "RECREATE"); TTree t("t", ""); Jet a{1}, b{2}, c{3};
        float v[2] = {4, 5}; int one = 6; double pi = 7; t.Branch("reco", &a); t.Branch("gen", &b);
        t.Branch("dot.", &c); t.Branch("ev", v, "x/F:y/F"); t.Branch("one", &one, "leaf/I");
        t.Branch("pi", &pi); t.Fill(); t.SetWeight(0.25); t.Write();}""".replace("\n", " "),
    )
    events = qu.Events(tmp_path / "t.root", "t", weight="2")
    names = {"reco.pt": 1, "gen.pt": 2, "dot.pt": 3, "ev.x": 4, "y": 5, "one.leaf": 6, "pi": 7}
    for name, value in (names | {"gen.pt - reco.pt + one": 7}).items():
        filled = events.histogram(qu.Observable(name, np.arange(9)))
        assert (filled.values()[value], filled.variances().sum()) == (0.5, 0.25)
    for name, cause in {"pt": "Several branches", "ev": "'ev.x'"}.items():
        with pytest.raises(qu.QunfoldError, match=cause):
            events.histogram(qu.Observable(name, [0, 9]))


def test_fields_of_an_rntuple(tmp_path):
    with uproot.recreate(tmp_path / "n.root") as file:
        file["n"] = {"jet": ak.zip({"eta": [[0.5], [0.2, 3]]}), "met": ak.Array([None, 0.5])}
    events = qu.Events(tmp_path / "n.root", "n")
    for name, count in {"eta": 2, "jet.eta": 2, "met": 1}.items():
        assert events.histogram(qu.Observable(name, [0, 1])).values() == [count]


def test_the_limit_on_bins_counts_flow_bins_only_if_they_are_used():
    edges, values = [np.arange(20)] * 3, [[1.0]] * 3
    given = {"reco_edges": edges, "truth_edges": [0, 2]}
    assert qu.Response.from_events(values, [1.0], **given).shape == (19**3, 1)
    with pytest.raises(qu.QunfoldError, match="9261 x 3"):
        qu.Response.from_events(values, [1.0], **given, flow=True)
