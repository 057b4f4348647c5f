"""The output folder: what is used again, what is locked, and what hadd makes of it."""

import copy
import json
import shutil
import subprocess
import sys
import tempfile
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import qunfold as qu
from qunfold.workflow.folder.outputs import locked
from tests.inputs.real_root import hadd, needs_root

FILES = {
    "matrix.json": [[800, 100], [150, 700]],
    "up.json": [[780, 120], [170, 690]],
    "truth.json": [1100, 900],
    "data.json": [620, 380],
    "soft.json": [30, 10],
    "covariance.json": [[700, 20], [20, 400]],
}
# Each pair of names has one key in a ROOT file.
CONFIG = {
    "response": {"file": "matrix.json", "truth": "truth.json", "truth_axis": "y"},
    "measured": {"file": "data.json", "covariance": "covariance.json"},
    "backgrounds": [
        {"name": "t t", "file": "soft.json", "scale": 0.5},
        {"name": "t,t", "counts": [5, 40], "scale": 1.5, "scale_error": 0.2},
    ],
    "variations": [
        {"name": "a b", "up": {"response": {"file": "up.json", "truth": "truth.json"}}},
        {
            "name": "a,b",
            "up": {"backgrounds": {"t t": {"counts": [9, 9]}, "t,t": {"counts": [1, 70]}}},
        },
    ],
    "predictions": {"p 1": {"counts": [600, 400]}, "p,1": {"counts": [700, 300]}},
    "unfoldings": [{"method": "ibu", "iterations": 3, "nonclosure": {"truth": {"counts": [5, 9]}}}],
}


def places(node, path=()):
    """The path to every entry of a config or a file."""
    yield path
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield from places(node[key], (*path, key))


def edited(node):
    """Numbers grow, lists and mappings are reversed, and files give way to others."""
    if isinstance(node, dict):
        return dict(reversed(node.items()))
    if isinstance(node, list):
        return node[::-1]
    others = {
        "y": "x",
        "matrix.json": "up.json",
        "up.json": "matrix.json",
        "soft.json": "data.json",
    }
    return others.get(node, node) if isinstance(node, str) else node + 1


def outcome(inputs, folder, output):
    for name, contents in inputs.items():
        (folder / name).write_text(json.dumps(contents))
    try:
        qu.run(folder / "a.yaml", folder / output, only="fill")
        result = qu.run(folder / "a.yaml", folder / output, only="unfold")["ibu"]
    except qu.QunfoldError:
        return None
    tests = json.loads(uproot.open(folder / output / "unfolded.root")["meta"])["folded_tests"]
    return result.values.tolist(), {k: v.tolist() for k, v in result.covariances.items()}, tests


INPUTS = FILES | {"a.yaml": CONFIG}


@pytest.mark.slow
@settings(max_examples=30)
@given(st.lists(st.sampled_from(list(places(INPUTS))[1:]), min_size=1, max_size=2))
def test_after_any_edit_a_used_folder_gives_what_a_fresh_one_does(edits):
    inputs = copy.deepcopy(INPUTS)
    for *above, key in sorted(edits, key=len, reverse=True):
        parent = reduce(getitem, above, inputs)
        parent[key] = edited(parent[key])
    with tempfile.TemporaryDirectory() as name:
        assert outcome(INPUTS, Path(name), "used") is not None
        assert outcome(inputs, Path(name), "used") == outcome(inputs, Path(name), "fresh")


DEVICE = {
    "device": {"qubits": 1, "flips": {"zero_to_one": 0.05, "one_to_zero": 0.1}},
    "response": {"circuits": {"shots": 4000}},
    "unfoldings": [{"method": "invert"}],
}


def unfolded(config, output, **overrides):
    qu.run(config, output, only="fill", overrides=overrides)
    return qu.run(config, output, only="unfold", overrides=overrides)


def test_an_edited_include_is_run_again(tmp_path, saved):
    saved('OPENQASM 2.0; include "qelib1.inc"; include "own.inc"; qreg q[1]; mine q[0];', "c.qasm")
    config = saved(
        json.dumps(DEVICE | {"measured": {"circuit": "c.qasm", "shots": 1000}}), "a.yaml"
    )
    for gate, state in (("x", 1), ("z", 0)):
        saved(f"gate mine a {{ {gate} a; }}", "own.inc")
        assert unfolded(config, tmp_path / "out")["invert"].values[state] == approx(1000, abs=50)
    saved("gate mine a { h a; }", "own.inc")
    with pytest.warns(qu.QunfoldWarning, match="filled from other inputs"):
        qu.run(config, tmp_path / "out", only="unfold")


def test_a_second_run_is_refused_until_the_first_has_ended(tmp_path):
    outcome(INPUTS, tmp_path, "out")
    command = [sys.executable, "-m", "qunfold", "run", "a.yaml", "-o", "out", "--only", "fill"]
    with locked(tmp_path / "out"):
        second = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert second.returncode == 2 and "Another run is writing" in second.stderr
    assert qu.run(tmp_path / "a.yaml", tmp_path / "out", only="fill") == {}


def test_a_folder_that_was_made_for_nothing_is_removed(tmp_path):
    with locked(tmp_path / "new" / "out"):
        assert (tmp_path / "new" / "out").is_dir()
    assert not (tmp_path / "new").exists()


def test_a_full_model_of_many_qubits_is_refused_before_any_circuit(tmp_path, saved):
    wide = DEVICE | {"device": DEVICE["device"] | {"qubits": 40}, "measured": {"state": "ghz"}}
    wide["response"] = {"circuits": {}, "model": "full"}
    with pytest.raises(qu.QunfoldError, match="full model"):
        qu.run(saved(json.dumps(wide), "a.yaml"), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_further_measurements_get_expectations_and_a_prediction_may_be_named_truth(tmp_path, saved):
    from qunfold.workflow.report import tables
    from qunfold.workflow.running import run_stages

    config = {
        "response": {"counts": {"0": {"0": 900, "1": 100}, "1": {"0": 100, "1": 900}}},
        "measured": {"counts": {"0": 700, "1": 300}},
        "more_measurements": {"later": {"counts": {"0": 300, "1": 700}}},
        "truth": {"counts": {"0": 750, "1": 250}},
        "predictions": {"Truth": {"counts": {"0": 1, "1": 1}}},
        "expectations": ["Z"],
    }
    path = saved(json.dumps(config), "a.yaml")
    for stage in ("fill", "unfold"):
        findings = run_stages(path, tmp_path / "out", stage, (None, None), None, print).findings
    assert [own["value"] for own in findings.meta["expectations"]] == approx([0.5, -0.5])
    assert [row[1] for row in tables.comparisons(findings)[1:]] == ["Truth", "Truth (prediction)"]


@needs_root
@pytest.mark.slow
def test_jobs_added_one_by_one_keep_their_shots_and_their_truth(tmp_path, saved):
    config = saved(json.dumps(DEVICE | {"measured": {"state": "ghz", "shots": 1000}}), "a.yaml")
    merged = tmp_path / "all" / "inputs.root"
    merged.parent.mkdir()
    for seed in range(3):
        qu.run(config, tmp_path / str(seed), only="fill", overrides={"seed": seed})
        job = tmp_path / str(seed) / "inputs.root"
        if seed:
            hadd("-a", merged, job)
        else:
            shutil.copy(job, merged)
    assert qu.run(config, merged.parent, only="unfold")["invert"].values.sum() == approx(3000)
    assert np.array(list(qu.read_measured(f"{merged}:truth").values())) == approx([1500, 1500])
