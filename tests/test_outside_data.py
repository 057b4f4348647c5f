"""Real hardware counts and other people's analysis files, none of which is in this project."""

import json
import tomllib

import jsonschema
import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx

import qunfold as qu
from analysis.inputs import distance, ghz, hanoi, hanoi_counts, w_state
from qunfold.cli import commands
from tests.helpers import PROJECT, SHARED, as_counts, needs_shared

pytestmark = needs_shared


@pytest.mark.slow
@pytest.mark.parametrize("state", [ghz, w_state])
def test_hanoi_mixtures_come_five_times_closer(tmp_path, state):
    rng = np.random.default_rng(0)
    true = rng.multinomial(10_000, state(10))
    raw = rng.multinomial(true, hanoi(10_000).matrix.T).sum(axis=0)
    (tmp_path / "m.json").write_text(json.dumps(as_counts(raw.tolist())))
    calibration = SHARED / "hanoi_10q_full" / "counts_100000_shots.json.gz"
    done = CliRunner().invoke(
        commands, ["unfold", str(tmp_path / "m.json"), str(calibration), "--json"]
    )
    unfolded = np.array(json.loads(done.stdout)["values"])
    print(f"distance {distance(raw, true):.4f} -> {distance(unfolded, true):.4f}")
    assert 5 * distance(unfolded, true) <= distance(raw, true)


def test_hanoi_is_not_universal():
    fits = qu.universality(hanoi_counts(100_000))
    assert fits.shared_fit.chi2 > 10 * fits.per_qubit_fit.chi2 > 20 * fits.per_qubit_fit.ndf


def check_ignis(counts, response, answers):
    inverse, fitted = (
        qu.unfold(counts, response, m, uncertainties=()) for m in (qu.Invert(), qu.Ignis())
    )
    assert inverse.counts == approx(answers["results_pseudo_inverse"])
    theirs = np.array([answers["results_least_square"].get(key, 0) for key in fitted.labels])
    assert np.abs(fitted.values - theirs).max() < 0.5


def test_the_answers_of_ignis():
    for case in json.loads((SHARED / "ignis_reference" / "test_meas_results.json").read_text()):
        check_ignis(case["results"], qu.Response.from_probabilities(case["cal_matrix"]), case)
    path = SHARED / "ignis_reference" / "test_tensored_meas_results.json"
    case = json.loads(path.read_text())
    calibration = {
        r["header"]["name"][4:]: r["data"]["counts"] for r in case["cal_results"]["results"]
    }
    response = qu.Response.from_calibration(
        calibration, model=case["mit_pattern"], qubits=[2, 4, 1]
    )
    check_ignis(qu.read_measured(f"{path}:results"), response, case)


def test_the_roounfold_tutorial_from_a_config_alone(tmp_path):
    file = SHARED / "roounfold_tutorial" / "input_file.root"

    def response(name):
        return {
            key: f"{file}:{prefix}{name}"
            for key, prefix in (("file", "response"), ("truth", "truth"), ("reco", "reco"))
        }

    def side(name):
        return {"response": response(name), "backgrounds": {"bkg": f"{file}:reco_bkg{name}"}}

    config = {
        "response": response("nom"),
        "measured": f"{file}:reconom_test",
        "backgrounds": [{"name": "bkg", "file": f"{file}:reco_bkgnom"}],
        "variations": [
            {"name": f"NP{i}", "up": side(f"NP{i}up"), "down": side(f"NP{i}down")}
            for i in range(1, 6)
        ],
        "unfoldings": [{"method": name} for name in ("ibu", "svd", "tunfold", "invert")],
    }
    (tmp_path / "c.yaml").write_text(json.dumps(config))
    qu.run(tmp_path / "c.yaml", tmp_path, only="fill")
    truth = qu.read_measured(f"{file}:truthnom_test")
    for result in qu.run(tmp_path / "c.yaml", tmp_path, only="unfold").values():
        print(
            result.method,
            result.chi2(truth),
            np.abs((result.values - truth.values()) / result.errors).max(),
        )
        assert all(result.variances[f"NP{i}"].any() for i in range(1, 6))
        assert (np.abs(result.values - truth.values()) < result.errors).all()
        assert result.chi2(truth).p_value > 0.05


@pytest.mark.parametrize(
    "method",
    [qu.IBU(), qu.IBU(4), qu.SVD(), qu.TUnfold(), qu.Invert(), qu.Ignis(), qu.BinByBin()],
    ids=repr,
)
def test_one_cms_half_unfolds_the_other(method):
    first, second = (
        qu.read_response(f"{path}:smeared_true")
        for path in sorted((SHARED / "cms_roounfoldresponse").glob("*.root"))
    )
    reco = qu.read_measured(
        f"{sorted((SHARED / 'cms_roounfoldresponse').glob('*.root'))[1]}:smeared"
    )
    result = qu.unfold(reco, first, method, toys=20)
    assert result.hist.shape == (18, 10)
    assert np.isfinite(result.values).all()
    assert np.isfinite(result.covariance).all()
    filled = result.errors > 0
    pulls = (result.values - second.truth)[filled] / result.errors[filled]
    print(
        result.method,
        np.median(np.abs(pulls)),
        result.values.sum() / second.truth.sum(),
        result.warnings,
    )
    assert np.median(np.abs(pulls)) < 1.5
    assert any("never measured" in warning for warning in result.warnings)


def test_brooklyn_agrees_with_the_exact_inverse():
    from analysis.benchmarks.wide import on_brooklyn

    rows = list(on_brooklyn())
    assert [row[2:] for row in rows] == [["0.9466"], ["0.2934"], ["0.2301"]]


def test_mthrees_saved_calibrations():
    eagle = qu.read_response(SHARED / "mthree_cals" / "eagle_large_cals.json")
    result = qu.unfold(qu.apply_readout({"1" * 127: 2000}, eagle), eagle, toys=5)
    assert any("qubit 114" in warning for warning in result.warnings)
    assert any("tells little" in warning for warning in result.warnings)
    assert len(qu.read_response(SHARED / "mthree_cals" / "8Qcal_Hanoi.json").qubits) == 8


def test_the_pixi_manifest_has_the_right_shape():
    manifest = tomllib.loads((PROJECT / "pixi.toml").read_text())
    jsonschema.validate(manifest, json.loads((SHARED / "pixi-schema.json").read_text()))
