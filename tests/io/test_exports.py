"""CSV, UHI and HEPData."""

import gzip
import tarfile

import hist
import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from tests.helpers import A, case_inputs, close
from tests.inputs.files import COUNTS, PERFECT


def test_csv_and_uhi_read_back(tmp_path):
    result = qu.unfold(*case_inputs("d"), qu.IBU(3))
    for name in ("out.csv", "out.json"):
        qu.save(result, tmp_path / name)
        read = qu.read_measured(tmp_path / name)
        assert np.array_equal(read.values(), result.values)
        close(read.variances(), result.errors**2, 1e-14)
        assert np.array_equal(read.axes[0].edges, result.hist.axes[0].edges)


def test_labels_stay_text_in_csv(tmp_path):
    import hist

    data = hist.Hist(hist.axis.StrCategory(["=1+1", 'a,"b"'])).fill(["=1+1", 'a,"b"'])
    qu.save(qu.unfold(data, qu.Response.from_probabilities(A), qu.Invert()), tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines[1].startswith("'=1+1,")
    assert lines[2].startswith('"a,""b""",')


def test_hepdata_keeps_results_whose_long_names_start_alike(tmp_path):
    pytest.importorskip("hepdata_validator", reason="needs the extra `hepdata`")
    result = qu.unfold(COUNTS, PERFECT, qu.Invert())
    qu.save({"n" * 70 + end: result for end in "ab"}, tmp_path / "out.tar.gz")
    with tarfile.open(tmp_path / "out.tar.gz") as archive:
        assert sum("resolution" in name for name in archive.getnames()) == 2


def test_hepdata_passes_the_validator_unrounded(tmp_path):
    pytest.importorskip("hepdata_validator", reason="needs the extra `hepdata`")
    import yaml
    from hepdata_validator.full_submission_validator import FullSubmissionValidator

    results = {name: qu.unfold(*case_inputs(name), qu.IBU(3)) for name in ("f", "g_flow_bins")}
    qu.save(results | {"qubits": qu.unfold(COUNTS, PERFECT, qu.Invert())}, tmp_path / "out.tar.gz")
    assert FullSubmissionValidator().validate(archive=str(tmp_path / "out.tar.gz"))
    with tarfile.open(tmp_path / "out.tar.gz") as archive:
        table, matrix, resolution, states = (
            yaml.safe_load(archive.extractfile(f"{n}.yaml"))
            for n in ("f", "f_covariance", "f_resolution", "qubits")
        )
    stored = [row["value"] for row in resolution["dependent_variables"][0]["values"]]
    close(stored, results["f"].resolution.ravel(), 1e-15)
    rows = table["dependent_variables"][0]["values"]
    close([row["value"] for row in rows], results["f"].values, 1e-15)
    close(
        [row["errors"][1]["symerror"] ** 2 for row in rows],
        results["f"].variances["response"],
        1e-14,
    )
    close(
        [row["value"] for row in matrix["dependent_variables"][0]["values"]],
        results["f"].covariance.ravel(),
        1e-15,
    )
    assert [row["value"] for row in states["independent_variables"][0]["values"]] == list(COUNTS)


def test_hepdata_takes_labels_like_ranges_and_names_that_differ_only_in_case(tmp_path):
    pytest.importorskip("hepdata_validator", reason="needs the extra `hepdata`")
    from hepdata_validator.full_submission_validator import FullSubmissionValidator

    matrix = hist.Hist(*(hist.axis.StrCategory(["1-2", "3-4"]) for _ in range(2)))
    matrix.view()[...] = 1000 * A
    result = qu.unfold([620, 380], qu.Response(matrix), qu.Invert())
    qu.save(
        dict.fromkeys(["pt", "PT", "pt_covariance", "submission"], result), tmp_path / "o.tar.gz"
    )
    assert FullSubmissionValidator().validate(archive=str(tmp_path / "o.tar.gz"))
    with tarfile.open(tmp_path / "o.tar.gz") as archive:
        assert sum("resolution" in name for name in archive.getnames()) == 4


def submission(tmp_path, results, **described):
    pytest.importorskip("hepdata_validator", reason="needs the extra `hepdata`")
    import yaml
    from hepdata_validator.full_submission_validator import FullSubmissionValidator

    qu.save(results, tmp_path / "out.tar.gz", hepdata=described)
    assert FullSubmissionValidator().validate(archive=str(tmp_path / "out.tar.gz"))
    with tarfile.open(tmp_path / "out.tar.gz") as archive:
        files = {name: archive.extractfile(name).read() for name in archive.getnames()}
    assert b"Example" not in files["submission.yaml"]
    return {
        name: list(yaml.load_all(text, yaml.CSafeLoader)) if name.endswith("yaml") else text
        for name, text in files.items()
    }


def test_hepdata_has_signs_sides_units_and_keywords(tmp_path):
    def response(by):
        matrix = hist.Hist(*(hist.axis.Regular(2, 0, 2, label="p_{T} [GeV]") for _ in range(2)))
        matrix.view()[...] = 1000 * (A + np.array([[-by, 0], [by, 0]]))
        return qu.Response(matrix)

    varied = {"one": response(0.05), "two": (response(0.05), response(-0.01))}
    result = qu.unfold([620, 380], response(0), qu.Invert(), variations=varied)
    files = submission(
        tmp_path,
        {"pt": result},
        keywords={"reactions": "P P --> JET X", "cmenergies": [13000]},
        qualifiers={"SQRT(S) [GeV]": 13000},
        tables={"pt": {"location": "Figure 2", "quantity": "d#sigma/dp_{T} [pb/GeV]"}},
    )
    (axis,), (values,) = (
        files["pt.yaml"][0][f"{k}_variables"] for k in ("independent", "dependent")
    )
    assert axis["header"] == {"name": "$p_{T}$", "units": "GeV"}
    assert values["header"] == {"name": r"$d\sigma/dp_{T}$", "units": "pb/GeV"}
    assert values["qualifiers"] == [{"name": "SQRT(S)", "value": 13000, "units": "GeV"}]
    up, down = (
        qu.unfold([620, 380], own, qu.Invert()).values - result.values for own in varied["two"]
    )
    for place, row in enumerate(values["values"]):
        errors = {error.pop("label"): error for error in row["errors"]}
        assert errors["one"] == approx({"symerror": up[place]})
        assert errors["two"]["asymerror"] == approx({"plus": up[place], "minus": down[place]})
    assert files["submission.yaml"][1]["location"] == "Figure 2"
    assert {"name": "cmenergies", "values": [13000]} in files["submission.yaml"][1]["keywords"]
    with pytest.raises(qu.QunfoldError, match="keyword 'reaction'"):
        qu.save(result, tmp_path / "o.tar.gz", hepdata={"keywords": {"reaction": "x"}})


def test_a_large_covariance_is_split_and_the_resolution_attached(tmp_path, monkeypatch):
    monkeypatch.setattr("qunfold.io.exports.hepdata._MOST_ENTRIES", 40)
    result = qu.unfold(*case_inputs("h_"), qu.IBU(3))
    files = submission(tmp_path, {"r": result})
    pieces = (files[f"r_covariance_{n}.yaml"][0]["dependent_variables"][0] for n in (1, 2, 3))
    close(
        [row["value"] for own in pieces for row in own["values"]], result.covariance.ravel(), 1e-15
    )
    attached = np.loadtxt(gzip.decompress(files["r_resolution.csv.gz"]).splitlines(), delimiter=",")
    assert np.array_equal(attached, result.resolution)
