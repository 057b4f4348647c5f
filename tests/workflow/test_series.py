"""Series, sectors, twirls, drift and IBM's runtime, from a config."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import uproot
from pytest import approx
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator, SparsePauliOp
from scipy.linalg import expm

import qunfold as qu
from qunfold import device
from qunfold.workflow.folder.inputs_file import Inputs
from tests.helpers import PROJECT

FLIPS = {"qubits": 2, "flips": {"zero_to_one": 0.04, "one_to_zero": 0.1}}
CALIBRATION = {"00": {"00": 900, "01": 60, "10": 40}, "11": {"11": 800, "01": 90, "10": 110}}
STEPS = [{"01": 800, "00": 100, "11": 50, "10": 50}, {"01": 300, "10": 550, "00": 150}]
ANGLES = [0.0, 0.8, 2.0]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("t"), 0)
    circuit.cx(0, 1)
    with Path("sweep.qpy").open("wb") as file:
        qpy.dump(circuit, file)
    for name, content in {"cal": CALIBRATION, "a": STEPS[0], "b": STEPS[1]}.items():
        Path(f"{name}.json").write_text(json.dumps(content))

    def run(config, stages=("fill", "unfold")):
        Path("config.yaml").write_text(json.dumps(config))
        for stage in stages:
            results = qu.run("config.yaml", "out", only=stage)
        return results.get("series", results)

    return run


def of_files(**changes):
    series = {"measurements": ["a.json", "b.json"], "coordinate": [0.5, 2.5]}
    return {
        "response": "cal.json",
        "series": series,
        "observables": [{"each": "1"}, "ZZ"],
    } | changes


def of_sweep(**changes):
    return {
        "device": FLIPS,
        "response": {"circuits": {"shots": 4000}},
        "series": {"circuit": "sweep.qpy", "parameters": {"t": ANGLES}, "shots": 4000},
        "observables": ["XX", {"name": "energy", "terms": {"YY": 2, "IZ": 1}, "offset": 3}],
    } | changes


def stored_jobs():
    return sum(
        path.read_text().count("\n") - len(re.findall('"(job|time)-', path.read_text()))
        for path in Path("out/counts").iterdir()
    )


@pytest.mark.slow
def test_files_give_what_python_gives_in_every_output(run):
    found = run(of_files(sector={"ones": 1}, exports=["csv", "uhi"]), [None])
    response = qu.Response.from_calibration(CALIBRATION)
    direct = qu.expectations(STEPS, response, ["I1", "1I", "ZZ"], sector=qu.Sector(1))
    assert qu.read_expectations("out/unfolded.root").covariance == approx(direct.covariance)
    assert found.labels == ("1 0", "1 1", "ZZ")
    for name in ("values", "covariance", "raw", "raw_errors", "outside"):
        assert np.array(getattr(found, name)) == approx(np.array(getattr(direct, name)))
    with uproot.open("out/unfolded.root") as file:
        assert file["series/values"].axis(0).centers() == approx([0.5, 2.5])
        assert file["series/values"].errors() == approx(direct.errors)
    table = np.genfromtxt("out/exports/series.csv", delimiter=",", names=True)
    assert table["value"] == approx(direct.values.ravel())
    assert {"series_1_map.png", "series_ZZ.pdf", "outside.png"} <= {
        p.name for p in Path("out/figures").iterdir()
    }


@pytest.mark.parametrize("extra", [{}, {"twirl": True}])
def test_a_sweep_in_three_bases(run, extra):
    response = {"circuits": {"shots": 4000, "drift": True}}
    found = run(of_sweep(device=FLIPS | extra, response=response))
    exact = np.transpose([np.sin(ANGLES), 3 - 2 * np.sin(ANGLES) + np.cos(ANGLES)])
    assert found.coordinate == approx(ANGLES)
    assert list(found.covariances)[:3] == ["stat", "response", "drift"]
    assert found.chi2(exact).p_value > 1e-3
    assert np.abs((found.raw - exact) / found.errors).max() > 5


def test_other_z_observables_run_nothing_again(run):
    run(of_sweep(observables=["ZZ"]))
    before = stored_jobs()
    assert run(of_sweep(observables=["1I", "IZ"]), ["unfold"]).values.shape == (3, 2)
    run(of_sweep(observables=["1I"]))
    assert stored_jobs() == before
    with pytest.raises(qu.QunfoldError, match="fill stage"):
        run(of_sweep(observables=["XX"]), ["unfold"])


def test_one_measurement_takes_a_sector_a_twirl_and_a_drift(run):
    for name, wrong in (("before", 50), ("after", 90)):
        Path(f"{name}.json").write_text(
            json.dumps({"00": 1000 - 2 * wrong, "01": wrong, "10": wrong})
        )
    response = {"file": "before.json", "after": "after.json", "twirled": True}
    config = {
        "response": response,
        "measured": "b.json",
        "sector": {"ones": [{"bits": [0, 1], "value": 1}]},
    }
    found = run(config | {"expectations": ["I1"], "truth": {"counts": {"01": 4, "10": 6}}})["ibu"]
    before, after = (qu.read_measured(f"{name}.json") for name in ("before", "after"))
    direct = qu.unfold(STEPS[1], qu.Response.from_twirled(before, after=after), sector=qu.Sector(1))
    assert (found.values, found.errors) == (approx(direct.values), approx(direct.errors))
    assert found.outside == approx(direct.outside)
    assert found.variances["drift"].any()


@pytest.mark.slow
def test_ibm_in_local_mode_says_what_it_submits(run, capsys):
    pytest.importorskip("qiskit_ibm_runtime", reason="needs the extra ibm")
    ibm = {"backend": "fake_manila", "local": True}
    config = of_sweep(device={"qubits": [3, 4], "ibm": ibm | {"most_shots": 1000}})
    # Three steps in three bases, and four calibration circuits.
    with pytest.raises(qu.QunfoldError, match="13 circuits with 52,000 shots"):
        run(config)
    assert not Path("out/counts").exists()
    config["device"]["ibm"] = ibm
    assert run(config).values[:, 0] == approx(np.sin(ANGLES), abs=0.08)
    assert "Submitting 13 circuits with 52,000 shots" in capsys.readouterr().err
    assert stored_jobs() == 13
    config["series"]["shots"] = 500
    run(config)
    assert stored_jobs() == 26, "an old calibration must not correct new measurements"


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (of_files(observables=["ZZZ"]), "3 letters, but there are 2"),
        (of_files(observables=["XX"]), "counts from files"),
        (of_files(observables=[{"each": "ZZ", "sites": [1]}]), "does not fit"),
        (of_files(observables=["ZZ", "ZZ"]), "stands twice"),
        (of_files(sector={"ones": 2}), "too little"),
        (of_files(measured="a.json"), "does not go with a series"),
        (of_sweep(sector={"ones": 1}), "a sector cannot be told"),
        (of_sweep(series={"circuit": "sweep.qpy"}), r"have the parameters \[t\]"),
        (
            of_sweep(device={"qubits": 2, "ibm": {"backend": "x", "token": "SECRET"}}),
            "takes no token",
        ),
    ],
)
def test_mistakes(run, config, message):
    with pytest.raises(qu.QunfoldError, match=message) as raised:
        run(config)
    assert "SECRET" not in str(raised.value)
    assert not Path("out/counts").exists()


def test_the_shipped_step_is_that_of_the_schwinger_hamiltonian():
    def pauli(letters, sites, weight=1.0):
        return SparsePauliOp.from_sparse_list([(letters, sites, weight)], 6).to_matrix()

    charges = [(pauli("Z", [n]) + (-1) ** n * np.eye(64)) / 2 for n in range(6)]
    diagonal = sum(pauli("Z", [n], (-1) ** n / 4) for n in range(6))
    diagonal += sum(0.5 * sum(charges[: n + 1]) ** 2 for n in range(5))
    hops = [
        sum(pauli(p, [n, n + 1], 0.5) for n in range(first, 5, 2) for p in ("XX", "YY"))
        for first in (1, 0)
    ]
    exact = np.linalg.multi_dot([expm(-0.3j * part) for part in (diagonal, *hops)])
    step = device.load_circuit(PROJECT / "histograms/examples/schwinger_step.qasm")
    assert Operator(step).equiv(exact)


@pytest.mark.slow
def test_the_shipped_search_finds_the_ground_state():
    done = subprocess.run(
        [sys.executable, PROJECT / "configs/energy.py"], capture_output=True, text=True, check=True
    )
    (_, value, _, error), (*_, raw), (_, exact) = map(str.split, done.stdout.splitlines())
    assert abs(float(value) - float(exact)) < 4 * float(error) < abs(float(raw) - float(exact))


@pytest.mark.parametrize("other", [[0.5, 2.5], [3.0, 4.0]])
def test_jobs_are_merged_only_if_their_steps_agree(run, other):
    metas = []
    for coordinate in ([0.5, 2.5], other):
        run(of_files(series={"measurements": ["a.json", "b.json"], "coordinate": coordinate}))
        with uproot.open("out/inputs.root") as file:
            metas.append(str(file["meta"]))
    # As hadd leaves it: one meta for each job, and their number.
    with uproot.update("out/inputs.root") as file:
        file["meta"], file["jobs"] = metas[0], (np.full(1, 2.0), np.arange(2.0))
    if other == [0.5, 2.5]:
        assert len(Inputs.read(Path("out/inputs.root")).metas) == 2
    else:
        with pytest.raises(qu.QunfoldError, match="different steps"):
            Inputs.read(Path("out/inputs.root"))
