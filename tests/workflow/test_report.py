"""What the report says of each way to choose a strength and to estimate the non-closure."""

import html
import re
from pathlib import Path

import numpy as np
import pytest
import uproot
from click.testing import CliRunner
from pytest import approx

import qunfold as qu
from qunfold.cli import commands
from qunfold.workflow.config.loading import load_config
from qunfold.workflow.report.findings import Findings
from qunfold.workflow.report.paragraph import paragraphs
from tests.inputs.simulation import smeared

SIMULATED = 1e5 * np.exp(-np.arange(6) / 3)
TRUTH = SIMULATED * np.linspace(0.09, 0.11, 6)
INPUTS = """\
response: {file: in.root:nominal, truth: in.root:simulated}
measured: in.root:data
truth: in.root:truth
plots: {formats: [png]}
"""


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    edges, nominal, wider = np.arange(7.0), smeared(SIMULATED, 0.7), smeared(SIMULATED, 0.75)
    with uproot.recreate("in.root") as file:
        for name, response in (("nominal", nominal), ("wider", wider)):
            file[name] = np.rint(response.matrix * SIMULATED).clip(0), edges, edges
        data = np.random.default_rng(0).poisson(nominal.fold(TRUTH)).astype(float)
        for name, values in (("simulated", SIMULATED + 9), ("data", data), ("truth", TRUTH)):
            file[name] = values, edges


def findings_of(text):
    Path("a.yaml").write_text(INPUTS + text)
    for stage in ("fill", "unfold"):
        qu.run("a.yaml", "out", only=stage)
    return Findings.read(load_config("a.yaml")[0], Path("out"))


def test_the_paragraph_names_each_recipe():
    said = paragraphs(
        findings_of("""\
unfoldings:
  - {name: fixed, method: ibu, iterations: 3, nonclosure: published}
  - {name: tilted, method: ibu, nonclosure: {reweight: 1 + x / 10}}
  - {name: spread, method: invert, nonclosure: {methods: [fixed]}}
  - {name: cautious, method: ibu, choose: coverage}
""")
    )
    assert "the result itself is folded" in said["fixed"] and "strength" not in said["fixed"]
    assert "an alternative truth" in said["tilted"] and "counted twice" not in said["tilted"]
    assert "between this result and fixed" in said["spread"]
    assert "expected to cover" in said["cautious"] and "then doubled" in said["cautious"]


def test_curves_go_through_the_steps_of_their_result():
    found = findings_of("""\
unfoldings: [{method: invert, report_edges: [0, 2, 3, 6]}]
cross_section: {luminosity: 4}
normalize: true
""")
    merged, widths = np.add.reduceat(TRUTH, [0, 2, 3]), np.array([2, 1, 3])
    for shown, expected in {
        "invert": merged,
        "invert_cross_section": merged / widths / 4,
        "invert_shape": merged / widths / merged.sum(),
    }.items():
        assert found.curves("invert", shown)["Truth"].values == approx(expected)


@pytest.mark.slow
def test_each_method_brings_its_figures_and_tables():
    Path("a.yaml").write_text(
        INPUTS
        + """\
variations: [{name: width, up: {response: {file: in.root:wider, truth: in.root:simulated}}}]
pseudo_experiments: {count: 40, unfoldings: [svd]}
unfoldings:
  - {method: svd, uncertainties: [stat]}
  - {method: tunfold, tau: lcurve, uncertainties: []}
  - {method: likelihood, uncertainties: [stat]}
"""
    )
    done = CliRunner().invoke(commands, ["run", "a.yaml", "-o", "out"], catch_exceptions=False)
    drawn = {path.stem for path in Path("out/figures").iterdir()}
    assert {"svd_d_vector", "svd_coverage", "tunfold_l_curve", "likelihood_pulls"} <= drawn
    pull = qu.read_result("out/unfolded.root:likelihood").pulls["width"][0]
    assert f"{pull:+.2f}" in html.unescape(Path("out/report.html").read_text())
    assert re.search(r"svd +40 ", done.stdout)
    listed = CliRunner().invoke(commands, ["inspect", "out/unfolded.root"]).stdout
    assert "a result of likelihood, with the sources stat, width" in listed
    listed = CliRunner().invoke(commands, ["inspect", "out/inputs.root"]).stdout
    assert "a response: 6 measured x 6 true bins" in listed
