"""Whole runs and the command line."""

import errno
import html
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import uproot
from click.testing import CliRunner
from pytest import approx

import qunfold as qu
from qunfold.cli import commands
from qunfold.workflow.stages import unfold as unfold_stage
from tests.helpers import PROJECT, assert_same_result
from tests.inputs.files import FILES
from tests.inputs.simulation import smeared

CONFIG = """\
response: calibration.json
measured: counts.json
plots: {formats: [png]}
unfoldings: [{method: ibu, uncertainties: [stat]}]
"""
SIMULATED = """\
device:
  qubits: 2
  flips: {zero_to_one: 0.03, one_to_zero: [0.06, 0.1]}
  relaxation: {t1_us: 2, t2_us: 2}
response: {circuits: {shots: 2000}}
measured: {state: ghz, shots: 1000}
gate_noise: {method: extrapolation}
unfoldings: [{method: ignis, toys: 20}]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("calibration.json", "counts.json"):
        shutil.copy(PROJECT / "histograms" / "examples" / name, tmp_path)
    Path("a.yaml").write_text(CONFIG)


def command(line, code=0):
    done = CliRunner().invoke(commands, line.split(), catch_exceptions=False)
    assert done.exit_code == code, done.output
    return done


def numbers(config="a.yaml", output="out", **overrides):
    qu.run(config, output, only="fill", overrides=overrides)
    return qu.run(config, output, only="unfold", overrides=overrides)


def contents(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_run_gives_what_python_gives_and_stages_need_only_the_root_files():
    expected = qu.unfold(
        qu.read_measured("counts.json"),
        qu.read_response("calibration.json"),
        uncertainties=["stat"],
    )
    command("run a.yaml --only fill")
    assert "reusing" in command("run a.yaml --only fill").stderr
    Path("counts.json").unlink()
    assert "IBU(iterations=" in command("run a.yaml --only unfold").stdout
    command("run a.yaml --only report")
    result = qu.read_result("histograms/a/unfolded.root")
    assert result.values == approx(expected.values)
    assert result.covariance == approx(expected.covariance)
    file = uproot.open("histograms/a/unfolded.root")
    assert {"ibu/unfolded", "ibu/covariance", "ibu/covariance_stat"} <= set(file.keys(cycle=False))
    meta = json.loads(file["meta"])
    assert (meta["format"], meta["seed"], meta["config"]["blind"]) == (1, 0, False)
    assert set(meta["digests"]) == {"counts.json", "calibration.json"}
    assert meta["versions"]["numpy"] == np.__version__
    assert Path("histograms/a/figures/ibu_correlation.png").read_bytes().startswith(b"\x89PNG")


def test_changed_inputs_are_filled_again():
    before = numbers()["ibu"].values.sum()
    Path("counts.json").write_text('{"000": 10, "111": 20}')
    assert numbers()["ibu"].values.sum() == approx(30) != before


def test_the_same_seed_gives_the_same_numbers():
    Path("s.yaml").write_text(SIMULATED)
    first, second, other = (
        numbers("s.yaml", name, seed=seed)["ignis"] for name, seed in (("a", 1), ("b", 1), ("c", 2))
    )
    assert_same_result(first, second)
    assert not np.array_equal(first.values, other.values)
    assert first.variances["gate_noise"].any()


def test_a_users_circuit_on_chosen_qubits():
    Path("c.qasm").write_text('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; x q[0];')
    device = {"qubits": 3, "readout": "calibration.json"}
    measured = {"circuit": "c.qasm", "qubits": [2, 0]}
    result = numbers(device=device, measured=measured, unfoldings=[{"method": "invert"}])["invert"]
    assert abs(result.counts["01"] - 8192) < 3 * result.errors[1]
    assert qu.read_measured("out/inputs.root:truth") == approx({"01": 8192})


def test_more_measurements_against_one_calibration():
    more = {"again": "counts.json", "zeros": {"counts": {"000": 900, "001": 20}}}
    results = numbers(more_measurements=more)
    assert list(results) == ["ibu", "ibu_again", "ibu_zeros"]
    assert_same_result(results["ibu_again"], results["ibu"])
    assert results["ibu_zeros"].values.sum() == approx(920)


def test_nonclosure_recipes_in_a_config():
    fixed = {"iterations": 2, "uncertainties": ["nonclosure"]}
    results = numbers(
        unfoldings=[
            {"method": "invert"},
            fixed | {"name": "spread", "nonclosure": {"methods": "invert"}},
            fixed | {"name": "truth", "nonclosure": {"truth": {"counts": list(range(1, 9))}}},
            fixed | {"name": "weights", "nonclosure": {"reweight": "x + 1"}},
        ]
    )
    assert results["spread"].errors == approx(
        np.abs(results["spread"].values - results["invert"].values)
    )
    assert results["truth"].errors == approx(results["weights"].errors)


def test_blind_leaves_no_unfolded_value_anywhere():
    Path("a.yaml").write_text(CONFIG + "exports: [csv]\nexpectations: [ZZZ]\n")
    command("run a.yaml -o out")
    open_result = qu.read_result("out/unfolded.root")
    Path("a.yaml").write_text(CONFIG + "exports: [csv]\nexpectations: [ZZZ]\nblind: true\n")
    log = command("run a.yaml -o out").output
    assert repr(open_result.method) in log
    written = {path.relative_to("out").as_posix() for path in contents()}
    assert written == {
        ".lock",
        ".written.json",
        "inputs.root",
        "unfolded.root",
        "report.html",
        "figures/response.png",
        "figures/ibu_scan.png",
    }
    file = uproot.open("out/unfolded.root")
    assert file.keys(cycle=False) == ["meta"]
    text = log + file["meta"] + re.sub('src="[^"]*"', "", Path("out/report.html").read_text())
    found = np.array(re.findall(r"\b\d+\.?\d*\b", text), dtype=float)
    assert np.abs(found - open_result.values.max()).min() > 1
    with pytest.raises(qu.QunfoldError, match="blind"):
        qu.read_result("out/unfolded.root")


def test_users_text_stays_text():
    title = "<script>alert(1)</script> costs $5 & more"
    plots = {
        "label": "50$ \\frac{",
        "right": "$\\nocommand$",
        "experiment": "A$",
        "formats": ["png"],
    }
    unfoldings = [{"name": "<i>$x", "iterations": 2, "uncertainties": []}]
    qu.run("a.yaml", "out", overrides={"title": title, "plots": plots, "unfoldings": unfoldings})
    page = Path("out/report.html").read_text()
    assert html.escape(title) in page
    assert "<script>" not in page
    assert "<i>" not in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    sections = [
        "results",
        "budget",
        "regularisation",
        "checks",
        "inputs",
        "response",
        "provenance",
    ]
    assert re.findall('<h2 id="(.*?)"', page) == sections


@pytest.mark.parametrize(
    "name", ["inputs.root", "unfolded.root", "report.html", "figures/response.png"]
)
def test_a_file_that_no_run_wrote_is_never_overwritten(name):
    Path("out/figures").mkdir(parents=True)
    Path("out", name).write_text("mine")
    assert "would be overwritten" in command("run a.yaml -o out", 2).stderr
    assert Path("out", name).read_text() == "mine"


def test_a_run_never_overwrites_its_own_inputs():
    numbers()
    before = contents()
    with pytest.raises(qu.QunfoldError, match="is an input"):
        numbers(measured="out/inputs.root")
    assert contents() == before


@pytest.mark.parametrize(
    ("failure", "code"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space left"), 2)]
)
def test_a_failed_write_leaves_earlier_outputs_whole(monkeypatch, failure, code):
    numbers()
    before = contents()

    def half_written(path, *_):
        path.write_bytes(b"root")
        raise failure

    with monkeypatch.context() as patch:
        patch.setattr(unfold_stage, "write_results", half_written)
        command("run a.yaml -o out --only unfold", code)
    assert contents() == before
    command("run a.yaml -o out --only unfold")


def test_counts_from_the_device_outlive_a_later_mistake():
    Path("s.yaml").write_text(SIMULATED + "predictions: {wrong: {counts: {00000: 1}}}")
    command("run s.yaml -o out", 2)
    (log,) = Path("out/counts").iterdir()
    taken = log.read_bytes()
    assert taken.count(b"\n") == 1 + 4
    numbers("s.yaml", gate_noise=None, predictions={})
    assert log.read_bytes() == taken


def test_unfold_prints_json_and_saves():
    printed = json.loads(
        command("unfold counts.json calibration.json --iterations 7 --json -o r.root").stdout
    )
    saved = qu.read_result("r.root")
    assert (printed["counts"], printed["errors"]) == (saved.counts, saved.errors.tolist())
    assert saved.method == qu.IBU(7)
    folder = f"{FILES}/histograms.root:analysis/nominal"
    line = f"unfold {folder}/data/measured {folder}/mc/response --truth {folder}/mc/truth"
    line += " --method tunfold --tau rho -o r.root"
    assert "[110, 200)" in command(line).stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run b.yaml", "no file b.yaml"),
        ("run a.yaml --only unfold", "fill stage"),
        ("run a.yaml -o counts.json", "is a file"),
        ("run counts.json", "Unknown key"),
        ("unfold count.json calibration.json", "Did you mean 'counts.json'"),
        ("unfold calibration.json counts.json", "where a measurement was expected"),
        ("unfold counts.json counts.json", "one circuit"),
        ("unfold counts.json calibration.json --k 3", "setting of svd"),
        ("unfold counts.json calibration.json --iterations many", "whole number"),
        ("unfold counts.json calibration.json --qubits 0,1", "3 bits"),
        ("unfold counts.json calibration.json --qubits a", "Invalid value"),
        ("unfold counts.json calibration.json -o counts.json", "is an input"),
        ("unfold counts.json calibration.json -o out.txt", "must end in"),
        ("init qbits", "Did you mean 'qubits'"),
        ("inspect .", "folder"),
        ("inspect a.yaml", "no row of numbers"),
    ],
)
def test_mistakes_exit_with_2(line, message):
    done = command(line, 2)
    assert message in done.stderr
    assert not done.stdout


def test_inspect():
    assert "calibration of 3 qubits" in command("inspect calibration.json").stdout
    assert "counts of 2 qubits" in command(f"inspect {FILES}/histograms.root").stdout
    assert "2000 events" in command(f"inspect {FILES}/events_rntuple.root").stdout
    assert "15 measured x 15 true" in command(f"inspect {FILES}/roounfold_3.1.0.root").stdout


def test_init_keeps_a_config_that_was_edited():
    command("init counts")
    Path("counts.yaml").write_text("mine")
    command("init counts", 2)
    assert Path("counts.yaml").read_text() == "mine"


def test_a_run_rebins_and_shows_both_tests_of_each_prediction():
    edges, simulated = np.arange(9.0), 1e6 * np.exp(-np.arange(8) / 4)
    fine, truth = smeared(simulated, 0.8), simulated * np.linspace(0.01, 0.02, 8)
    data = np.rint(fine.fold(truth))
    with uproot.recreate("in.root") as file:
        file["matrix"] = fine.matrix * simulated, edges, edges
        for key, contents in (("simulated", simulated), ("data", data), ("theory", truth)):
            file[key] = contents, edges
    Path("a.yaml").write_text(
        "response: {file: 'in.root:matrix', truth: 'in.root:simulated'}\n"
        "measured: in.root:data\n"
        "predictions: {theory: 'in.root:theory'}\n"
        "rebin: {truth: [0, 2, 4, 8]}\n"
        "plots: {formats: [png]}\n"
    )
    command("run a.yaml -o out")
    merged, wide = fine.rebin([0, 2, 4, 8]), np.add.reduceat(truth, [0, 2, 4])
    result = qu.read_result("out/unfolded.root")
    assert result.values == approx(qu.unfold(data, merged).values)
    page = Path("out/report.html").read_text()
    page = html.unescape(page)
    assert str(result.chi2(wide)) in page
    assert "rests on smoothness" in page and "on bins finer than those reported" in page
    assert f"Bayesian unfolding, as {result.method!r}. The strength of regularisation was" in page
    assert str(qu.compare(data, merged, wide)) in page


def test_a_run_and_the_command_offer_the_fitting_methods():
    edges, simulated = np.arange(9.0), 1e6 * np.exp(-np.arange(8) / 4)
    nominal, wider = smeared(simulated, 0.4), smeared(simulated, 0.45)
    data = np.rint(nominal.fold(simulated * np.linspace(1e-3, 2e-3, 8)))
    with uproot.recreate("in.root") as file:
        file["simulated"], file["data"] = (simulated, edges), (data, edges)
        for key, response in (("matrix", nominal), ("wider", wider)):
            file[key] = response.matrix * simulated, edges, edges
    Path("a.yaml").write_text(
        "response: {file: 'in.root:matrix', truth: 'in.root:simulated'}\n"
        "measured: in.root:data\n"
        "variations:\n"
        "- {name: width, up: {response: {file: 'in.root:wider', truth: 'in.root:simulated'}}}\n"
        "unfoldings: [{method: likelihood, tau: auto}]\n"
        "plots: {formats: [png]}\n"
    )
    command("run a.yaml -o out")
    result = qu.read_result("out/unfolded.root")
    direct = qu.unfold(data, nominal, qu.Likelihood("auto"), variations={"width": wider})
    assert np.array(result.intervals) == approx(np.array(direct.intervals), rel=1e-3)
    assert f"<td>{result.pulls['width'][0]:+.2f}</td>" in Path("out/report.html").read_text()
    assert Path("out/figures/likelihood_pulls.png").exists()
    for flags, method in (
        ("wiener-svd --order 1", qu.WienerSVD(1)),
        ("ids --iterations 2", qu.IDS(2)),
        ("gaussian_process", qu.GaussianProcess()),
    ):
        line = f"unfold in.root:data in.root:matrix --truth in.root:simulated --method {flags}"
        printed = json.loads(command(f"{line} --json").stdout)
        assert printed["values"] == approx(qu.unfold(data, nominal, method).values, rel=1e-3)
