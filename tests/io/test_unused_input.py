"""Every column and key is used, reported or refused."""

import copy
import json
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import qunfold as qu
from qunfold.io.inspection import inspect

COUNTS = {"00": 70, "01": 30}
CALIBRATION = {"0": {"0": 90, "1": 10}, "1": {"0": 20, "1": 80}}
RATES = [{"name": "prob_meas1_prep0", "value": 0.1}, {"name": "prob_meas0_prep1", "value": 0.2}]
AXIS = {"type": "variable", "edges": [0, 1, 3], "underflow": False, "overflow": False}
MEASUREMENTS = {
    "counts": COUNTS,
    "wrapped": {"counts": COUNTS, "shots": 100},
    "columns": {"edges": [0, 1, 3], "values": [5, 7], "errors": [1, 2]},
    "qiskit": {"job_id": "a", "results": [{"data": {"counts": {"0x1": 5}}, "success": True}]},
    "rest": {"results": [{"data": {"c": {"samples": ["0x1", "0x0"], "num_bits": 2}}}]},
    "braket": {"measuredQubits": [0, 1], "measurements": [[1, 0]], "taskMetadata": {"id": "a"}},
    "cirq": {
        "cirq_type": "ResultDict",
        "records": {"m": {"packed_digits": "80", "binary": True, "shape": [1, 1, 2]}},
    },
    "executor": {
        "schema_version": "v1.0",
        "data": [{"results": {"c": {"data": "AQ==", "shape": [1, 2], "dtype": "bool"}}}],
    },
    "pytket": {"qubits": [], "bits": [["c", [0]]], "shots": {"width": 1, "array": [[128]]}},
    "quantinuum": {"job": "a", "results": {"c": ["01", "00"]}},
    "ionq": {"histogram": {"registers": {"output_all": COUNTS}}},
    "iqm": [{"measurement_keys": ["a", "b"], "counts": COUNTS}],
    "azure": {
        "DataFormat": "microsoft.quantum-results.v2",
        "Results": [{"Histogram": [{"Outcome": [1, 0], "Display": "[1, 0]", "Count": 5}]}],
    },
    "uhi": {
        "uhi_schema": 1,
        "axes": [AXIS | {"circular": False}],
        "storage": {"type": "double", "values": [5, 7]},
    },
    "state table": "state,count\n00,70\n01,30",
    "spectrum": "low,high,value,error\n0,1,5,1\n1,3,7,2",
    "without errors": "low,high,value\n0,1,5\n1,3,7",
    "numbered": "bin,value\n0,5\n1,7\n2,9",
    "values": "value\n10\n11\n100",
    "shots": "q0,q1\n0,1\n1,1\n0,0",
}
RESPONSES = {
    "calibration": {"calibration": CALIBRATION},
    "mthree": {"cals": [[[0.9, 0.2], [0.1, 0.8]]], "shots": 100, "backend": "a"},
    "properties": {"backend_name": "a", "qubits": [RATES]},
    "survival": {"shots": 100, "survival": {"0": {"0": 90, "1": 80}}},
    "long table": "prepared,measured,count\n0,0,90\n0,1,10\n1,0,20\n1,1,80",
    "rates": "Qubit,T1 (us),Prob meas0 prep1,Prob meas1 prep0\n0,90,0.2,0.1",
}


def outcome(contents, is_response=False, **options):
    """The numbers that were read, and the warnings by their code."""
    with TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        path = Path(folder, "input")
        path.write_text(contents if isinstance(contents, str) else json.dumps(contents))
        read = qu.read_response(path).matrix if is_response else qu.read_measured(path, **options)
    if hasattr(read, "variances"):
        read = np.array([read.values(), read.variances()])
    said = {w.message.code: str(w.message) for w in caught if w.category is qu.QunfoldWarning}
    said.pop("response_without_statistics", None)
    return read if isinstance(read, dict) else read.tolist(), said


def objects(node):
    if isinstance(node, dict):
        yield node
        node = [value for key, value in node.items() if key != "taskMetadata"]
    for item in node if isinstance(node, list) else ():
        yield from objects(item)


@pytest.mark.parametrize("name", [*MEASUREMENTS, *RESPONSES])
@given(
    word=st.from_regex(r"z[g-z]{2,6}", fullmatch=True), number=st.integers(2, 99), data=st.data()
)
def test_an_unknown_column_or_key_is_reported_or_refused(name, word, number, data):
    contents = copy.deepcopy((MEASUREMENTS | RESPONSES)[name])
    before, said = outcome(contents, name in RESPONSES)
    assert not said
    if isinstance(contents, str):
        rows = [line.split(",") for line in contents.splitlines()]
        place = data.draw(st.integers(0, len(rows[0])))
        for line, row in enumerate(rows):
            row.insert(place, str(number + line) if line else word)
        contents = "\n".join(map(",".join, rows))
    else:
        data.draw(st.sampled_from(list(objects(contents))))[word] = number
    try:
        after, said = outcome(contents, name in RESPONSES)
    except qu.QunfoldError:
        return
    assert after == before and word in said["unused_input"]


def table(header, *extra):
    rows = zip(["0,1,400", "1,3,100"], *extra, strict=True)
    return "\n".join([f"low,high,{header}", *(",".join(map(str, row)) for row in rows)])


@pytest.mark.parametrize(
    "name", ["stat_error", "stat", "Stat. error", "value_err", "BinError", "unc", "dy", "ey", "σ"]
)
def test_errors_by_other_names(name):
    assert outcome(table(f"value,{name}", [5, 6])) == ([[400, 100], [25, 36]], {})


@pytest.mark.parametrize(
    ("name", "errors"),
    [("error [%]", [5, 10]), ("stat_pct", [5, 10]), ("rel. error", [0.05, 0.1]), ("dN", [20, 10])],
)
def test_relative_errors(name, errors):
    read, said = outcome(table(f"N,{name}", errors))
    assert read[1] == approx([400, 100]) and not said


@pytest.mark.parametrize("name", ["background", "syst", "xerr", "dx", "err_up", "sys_error"])
def test_other_columns_are_no_errors(name):
    read, said = outcome(table(f"rate,{name}", [3, 2]))
    assert read[1] == [400, 100]
    assert name in said["unused_input"] and "Poisson" in said["unused_input"]


def test_the_statistical_one_of_several_errors_is_taken():
    read, said = outcome(table("value,total_unc,stat,syst", [5, 5], [3, 4], [4, 3]))
    assert read[1] == [9, 16] and "'total_unc', 'syst'" in said["unused_input"]


def test_units():
    for name in ("error [fb]", "error (95% CL)", "error²", "error (syst)", "err/value"):
        assert "units" in outcome(table(f"value [pb],{name}", [3, 2]))[1]
    assert outcome(table("value,error [68% CL]", [3, 2])) == ([[400, 100], [9, 4]], {})
    density = table("value [1/GeV],error", [3, 2])
    assert "per_width" in outcome(density)[1]
    assert outcome(density, per_width=True) == ([[400, 200], [9, 16]], {})


def test_shots_that_the_counts_contradict():
    read, said = outcome({"counts": COUNTS, "shots": 120})
    assert read == COUNTS and "120 shots" in said["unused_input"]


def test_a_named_entry_reports_only_its_errors(saved):
    path = saved(json.dumps({"data": [5, 7], "data_err": [1, 2], "other": [1, 1]}))
    with pytest.warns(qu.QunfoldWarning, match="The key 'data_err' is not used"):
        qu.read_measured(f"{path}:data")


def test_inspect_names_what_is_used(saved):
    ((_, _, said),) = inspect(saved(table("value,stat,syst", [3, 4], [4, 3])))
    assert "Uses: low, high, value, stat. Does not use: syst." in said


def test_inspect_lists_the_arrays_beside_one_of_objects(tmp_path):
    np.savez(tmp_path / "a.npz", good=[5.0, 7], bad=np.array([[0], [0, 1]], dtype=object))
    good, bad = inspect(tmp_path / "a.npz")
    assert "2 bins" in good[2] and "pickled" in bad[2]
