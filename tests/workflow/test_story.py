"""What a run says of itself, in the terminal and at the top of its report."""

import json
import re
from pathlib import Path

import hist
import numpy as np
import pytest
import uproot
from click.testing import CliRunner
from pytest import approx

import qunfold as qu
from qunfold.cli import commands
from tests.helpers import as_counts, flip, kron

MATRIX = kron([flip(0.03, 0.08)] * 5)
TRUTH = np.bincount([0, 31, 31, 5], minlength=32) * 2500
MEASURED = np.random.default_rng(0).multinomial(10_000, MATRIX @ TRUTH / 10_000)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prepared = {f"{state:05b}": as_counts(np.round(1e6 * MATRIX[:, state])) for state in range(32)}
    Path("calibration.json").write_text(json.dumps(prepared))
    for name, counts in {"counts": MEASURED, "truth": TRUTH}.items():
        Path(f"{name}.json").write_text(json.dumps(as_counts(counts.tolist())))


def run(more="", only=("--only", "unfold")):
    inputs = "response: calibration.json\nmeasured: counts.json\nplots: {formats: [png]}\n"
    Path("a.yaml").write_text(inputs + more)
    for stage in ("--only", "fill"), only:
        done = CliRunner().invoke(commands, ["run", "a.yaml", "-o", "out", *stage])
        assert done.exit_code == 0, done.output
    return " ".join(done.stdout.split()), done.stderr


def test_the_distances_are_those_of_the_stored_result():
    said, _ = run("truth: truth.json")
    before, after = map(float, re.findall(r"([\d.]+) %", said))
    result = qu.read_result("out/unfolded.root")
    assert "10,000 shots of 5 qubits" in said
    assert before == approx(np.abs(MEASURED - TRUTH).sum() / 200, abs=0.05)
    assert after == approx(np.abs(result.values - TRUTH).sum() / 200, abs=0.05)
    assert float(re.search(r"([\d.]+) times closer", said)[1]) == approx(before / after, rel=0.1)
    assert f"11111 {MEASURED[31]} {result.values[31]:.0f} ± {result.errors[31]:.0f} 5000" in said
    assert "These are the 8 largest of 32 bins." in said
    assert "chi2" not in said


def test_a_wrong_truth_is_not_said_to_agree():
    said, _ = run("truth: counts.json")
    assert "disagrees with the truth" in said
    assert "closer" not in said and "No check found" not in said


def test_nothing_is_said_of_a_truth_that_is_not_known():
    assert "truth" not in run()[0]


def test_a_warning_takes_the_place_of_the_all_clear():
    said, messages = run("unfoldings: [{method: ibu, iterations: 1}]")
    assert "Read the warning" in said and "No check" not in said
    assert "disagrees with the data" in said and "the data chose" not in said
    assert "warning: ibu: The folded result" in messages


def test_values_alone_get_no_all_clear():
    assert "uncertainties that were left out" in run("unfoldings: [{uncertainties: []}]")[0]


def test_a_blind_run_shows_no_value():
    said, _ = run("blind: true\ntruth: truth.json")
    assert "blind" in said
    assert not re.search(f"±|%|{MEASURED[31]}", said)


@pytest.mark.slow
def test_the_report_opens_with_the_figure_and_the_verdict():
    said, _ = run("universality: true", only=())
    page = Path("out/report.html").read_text("utf-8")
    opening = page.partition("<nav>")[0]
    assert said.endswith(f"The report is {Path('out/report.html')}")
    assert opening.count("<img") == 1 and "No check found a reason" in opening
    assert "<td>11111</td>" in opening and "<th>P(1|0) [%]</th>" in page
    assert page.count("<pre>") <= 1  # the config alone is shown as text


@pytest.mark.parametrize(
    ("flow", "entries"), [("false", "300 entries in 2"), ("true", "370 entries in 4")]
)
def test_only_entries_that_are_unfolded_are_counted(flow, entries):
    axis = hist.axis.Regular(2, 0, 2)
    data, matrix = hist.Hist(axis), hist.Hist(axis, axis)
    data[...], matrix[...] = [50, 100, 200, 20], 1000 * np.eye(4) + 10
    with uproot.recreate("in.root") as file:
        file["data"], file["matrix"] = data, matrix
    Path("b.yaml").write_text(
        f"response: {{file: 'in.root:matrix', flow: {flow}}}\nmeasured: in.root:data"
    )
    for stage in "fill", "unfold":
        done = CliRunner().invoke(commands, ["run", "b.yaml", "--only", stage])
    assert f"The data are {entries} bins." in done.stdout


def test_a_doubt_about_a_test_reaches_the_report_and_names_its_prediction():
    Path("flat.json").write_text(json.dumps(as_counts([1] * 32)))
    drifted = kron([flip(0.01, 0.02)] * 5)
    prepared = {f"{state:05b}": as_counts(np.round(1e6 * drifted[:, state])) for state in range(32)}
    Path("drifted.json").write_text(json.dumps(prepared))
    more = "variations: [{name: drift, up: {response: drifted.json}}]\n"
    said, warned = run(more + "predictions: {flat: flat.json}\n", only=())
    assert "before you use this result" in said
    page = Path("out/report.html").read_text()
    assert all("against flat: " in text and "is up to" in text for text in (warned, page))
    assert "No check found" not in page
