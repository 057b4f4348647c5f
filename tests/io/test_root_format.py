"""Files that real ROOT wrote."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from tests.helpers import case, case_inputs, close
from tests.inputs.files import EXPECTED, FILES


@pytest.mark.parametrize("suffix", ["", "_2d", "_flow", "_flow_ignored"])
@pytest.mark.parametrize("name", ["roounfold_2.0.1.root", "roounfold_3.1.0.root"])
def test_roounfold_responses(name, suffix):
    expected = EXPECTED[name][f"response{suffix}"]
    response, measured = (
        qu.read_response(f"{FILES / name}:response{suffix}"),
        qu.read_measured(f"{FILES / name}:measured{suffix}"),
    )
    inside, sums = slice(1, -1) if expected["overflow"] else slice(None), expected["sums_in_range"]
    assert (response.matrix * response.truth)[inside, inside].sum() == approx(sums["_res"])
    assert response.truth[inside].sum() == approx(sums["_tru"])
    assert response.reco[inside].sum() == approx(sums["_mes"])
    # With flow bins off, our fakes also hold the events whose truth is out of range.
    assert response.fakes[inside].sum() == approx(
        sums["_mes"] - sums["_res"] if suffix == "_flow_ignored" else sums["_fak"]
    )
    assert measured.values().sum() == approx(EXPECTED[name][f"measured{suffix}"]["sum_in_range"])
    ours, theirs = (
        qu.unfold(*inputs, qu.IBU(4))
        for inputs in ((measured, response), case_inputs(expected["case"]))
    )
    close(ours.values, theirs.values)
    # The JSON case does not give the variances of the events whose truth is out of range.
    for source in ["stat"] if suffix == "_flow_ignored" else ours.covariances:
        close(ours.covariances[source], theirs.covariances[source], 1e-6)


@pytest.mark.parametrize(("key", "expected"), EXPECTED["histograms.root"].items())
def test_histograms(key, expected):
    read = qu.read_measured(f"{FILES / 'histograms.root'}:{key}")
    values = np.array(expected["values_with_flow"])
    if key.startswith("qubits/counts"):
        assert read == dict(zip(expected["labels"][0], values[1:-1], strict=True))
    elif "labels" in expected:
        response = qu.read_response(f"{FILES / 'histograms.root'}:{key}")
        close(response.matrix * response.truth, values[1:-1, 1:-1])
    else:
        close(read.values(flow=True), values)
        close(read.variances(flow=True), expected["variances_with_flow"])
        assert [axis.edges.tolist() for axis in read.axes] == expected["edges"]
        assert [axis.label for axis in read.axes] == expected["axis_titles"]


def test_cycles_axes_and_missing_keys():
    folder = f"{FILES / 'histograms.root'}:analysis/nominal"
    assert qu.read_measured(f"{folder}/data/measured").values().sum() == 1489
    totals = {"truth": f"{folder}/mc/truth", "reco": f"{folder}/mc/reco"}
    turned = qu.read_response(f"{folder}/mc/response_truth_on_x", truth_axis="x", **totals)
    close(turned.matrix, qu.read_response(f"{folder}/mc/response", **totals).matrix, 1e-5)
    with pytest.raises(qu.QunfoldError, match="transposed"):
        qu.read_response(f"{folder}/mc/response_truth_on_x", **totals)
    for key in (f"{folder}/data/mesured", f"{FILES / 'histograms.root'}:measured"):
        with pytest.raises(qu.QunfoldError, match="Did you mean 'analysis/nominal/data/measured'"):
            qu.read_measured(key)


def test_matrices_and_vectors():
    file, inputs = FILES / "covariance.root", case("h")["inputs"]
    for key in ("cov_matrixd", "cov_matrixdsym", "cov_th2d"):
        close(qu.read_covariance(f"{file}:{key}"), inputs["measured_covariance"])
    close(qu.read_measured(f"{file}:measured_vectord"), inputs["measured"])
    close(qu.read_measured(f"{file}:measured").values(), inputs["measured"])
    response = qu.read_response(f"{file}:response_matrixd")
    close(response.matrix * response.truth, case("d")["inputs"]["response"])


@pytest.mark.parametrize("share", [0.001, 0.3, 0.95])
def test_truncated_files(tmp_path, share):
    whole = (FILES / "histograms.root").read_bytes()
    (tmp_path / "cut.root").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(qu.QunfoldError, match="truncated"):
        qu.read_measured(f"{tmp_path / 'cut.root'}:qubits/counts")
