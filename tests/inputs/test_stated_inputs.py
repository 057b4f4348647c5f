"""What users can say of their inputs, and the mistakes that inputs show by themselves."""

import json
import warnings
from types import SimpleNamespace

import awkward as ak
import hist
import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from qunfold.io.inspection import inspect
from qunfold.readout.vendor_results import POOLED, of_executor
from tests.helpers import flip, histogram

CELLS = np.array([[8000.0, 1500, 0], [1000, 7000, 1500], [0, 1000, 8000]])
DATA, EDGES, WIDTHS = np.array([930.0, 1180, 1490]), [0, 1, 3, 9], np.array([1, 2, 6])
TRUTH = np.array([20000.0, 19000, 18000])
RESPONSE = qu.Response(histogram(CELLS, CELLS, [EDGES, EDGES]))


def inverted(data, response=RESPONSE, **options):
    return qu.unfold(data, response, qu.Invert(), uncertainties=["stat", "response"], **options)


def codes(found):
    return [warning.code for warning in found.warnings]


def run(folder, config, **arrays):
    np.savez(folder / "in.npz", cells=CELLS, truth=TRUTH, data=DATA, **arrays)
    (folder / "run.yaml").write_text(config.replace("@", "in.npz:"))
    qu.run(folder / "run.yaml", folder / "out", only="fill")
    return qu.run(folder / "run.yaml", folder / "out", only="unfold")


def test_fractional_contents_warn_once_until_they_have_variances():
    weighted, plain = DATA * 12.345, inverted(DATA)
    unweighted = hist.Hist(hist.axis.Variable(EDGES), data=weighted)
    for data in (weighted, unweighted, qu.read_measured(unweighted)):
        assert codes(inverted(data)) == ["assumed_poisson"]
    assert codes(inverted(DATA, backgrounds=[DATA / 7])) == ["assumed_poisson"]
    variances = DATA * 12.345**2
    for result in (
        inverted(weighted, measured_covariance=variances),
        inverted(qu.read_measured(weighted, variances=variances)),
    ):
        assert result.errors == approx(12.345 * plain.errors) and not result.warnings


def test_variances_beside_a_matrix_and_a_background():
    assert codes(qu.Response(CELLS * 0.0123)) == ["assumed_poisson"]
    scaled = qu.Response(CELLS * 0.0123, variances=CELLS * 0.0123**2)
    assert inverted(DATA, scaled).errors == approx(inverted(DATA).errors) and not scaled.warnings
    given = qu.Background(DATA / 7, variances=DATA / 49)
    result = inverted(DATA, backgrounds=given)
    assert result.errors == approx(inverted(DATA, backgrounds=qu.Background(DATA, 1 / 7)).errors)
    assert not result.warnings


def test_densities():
    density = histogram(DATA / WIDTHS, DATA / WIDTHS**2, [EDGES])
    assert "per_width" in codes(inverted(density))
    assert "per_width" in codes(inverted(DATA, backgrounds=[density * 0.1]))
    result = inverted(qu.read_measured(density, per_width=True))
    assert result.covariance == approx(inverted(DATA).covariance) and not result.warnings
    for volumes in (WIDTHS[:, None], WIDTHS[None, :], np.outer(WIDTHS, WIDTHS)):
        matrix = histogram(CELLS / volumes, CELLS / volumes**2, [EDGES, EDGES])
        assert codes(qu.Response(matrix)) == ["per_width"]
    chances = histogram(RESPONSE.matrix / WIDTHS[:, None], 0 * CELLS, [EDGES, EDGES])
    assert codes(qu.Response.from_probabilities(chances)) == ["per_width"]


@pytest.mark.parametrize(
    ("diagonal", "is_odd"),
    [(DATA / 1600, True), (DATA * 1e4, True), (np.ones(3), True), (DATA * 3, False)],
)
def test_a_covariance_in_other_units(diagonal, is_odd):
    result = inverted(histogram(DATA, DATA, [EDGES]), measured_covariance=np.diag(diagonal))
    assert ("units" in codes(result)) == is_odd


@pytest.mark.parametrize(("kind", "top"), [("i4", 2**31 - 1), ("i2", 32767), ("f4", 2**24)])
def test_saturated_bins(kind, top):
    assert "saturated_bin" in codes(inverted(np.array([top, 9000, 9000], dtype=kind)))
    assert "saturated_bin" not in codes(inverted(np.array([top - 1, 9000, 9000], dtype=kind)))


def test_fractions_beside_their_totals():
    efficiency, purity = CELLS.sum(axis=0) / TRUTH, np.array([0.7, 0.8, 0.9])
    reco = CELLS.sum(axis=1) / purity
    for shares in ({"purity": purity}, {"fake_fraction": 1 - purity}):
        response = qu.Response(CELLS, truth=TRUTH, reco=reco, efficiency=efficiency, **shares)
        assert response.truth == approx(TRUTH) and response.reco == approx(reco)
    with pytest.raises(qu.QunfoldError, match=r"efficiency disagrees .* bins 1"):
        qu.Response(CELLS, truth=TRUTH, efficiency=efficiency * [1, 1.1, 1])
    with pytest.raises(qu.QunfoldError, match="purity disagrees"):
        qu.Response(CELLS, reco=reco, fake_fraction=purity)


def test_a_leftover_category_axis_is_named():
    shifts, edges = hist.axis.StrCategory(["nominal", "up"]), hist.axis.Variable(EDGES)
    data = hist.Hist(shifts, edges, data=[DATA, DATA])
    for call in (
        lambda: inverted(data),
        lambda: qu.Response(CELLS, truth=data),
        lambda: qu.Response(hist.Hist(shifts, edges, edges, data=[CELLS, CELLS])),
    ):
        with pytest.raises(qu.QunfoldError, match="categories nominal, up"):
            call()


@pytest.mark.parametrize(
    "missing",
    [
        np.ma.array([0.5, 0.5, 1.5, 1.5], mask=[0, 1, 0, 0]),
        ak.Array([0.5, None, 1.5, 1.5]),
        [0.5, None, 1.5, 1.5],
    ],
)
def test_missing_values_are_misses_or_fakes(missing):
    whole, edges = [0.5, 0.5, 1.5, 1.5], {"reco_edges": [0, 1, 2], "truth_edges": [0, 1, 2]}
    assert qu.Response.from_events(missing, whole, **edges).efficiency == approx([0.5, 1])
    assert qu.Response.from_events(whole, missing, **edges).fakes == approx([1, 0])
    selected = qu.Response.from_events(whole, whole, reco_passes=missing, **edges)
    assert selected.efficiency == approx([0.5, 1])
    with pytest.raises(qu.QunfoldError, match="weight is masked or missing for 1 "):
        qu.Response.from_events(whole, whole, weights=missing, **edges)


def test_a_mapping_of_qubits_is_read_by_its_bits(tmp_path):
    matrices, mapping = [flip(0.01 * q, 0.02 * q) for q in range(1, 6)], {1: 3, 0: 4}
    whole = qu.Response.from_qubits(matrices)
    assert whole.select(mapping).qubits == (4, 3)
    assert qu.Response.from_qubits(matrices[:2], qubits=mapping).qubits == (4, 3)
    assert qu.marginal({"10000": 9}, whole, mapping).values.argmax() == 1
    (tmp_path / "cals.json").write_text(json.dumps({"cals": np.array(matrices).tolist()}))
    assert qu.read_response(tmp_path / "cals.json", qubits=mapping).qubits == (4, 3)
    config = "response: cals.json\nmeasured: {counts: {01: 9}, qubits: {1: 3, 0: 4}}"
    expected = qu.unfold({"01": 9}, whole.select([4, 3])).values
    assert run(tmp_path, config)["ibu"].values == approx(expected)
    with pytest.raises(qu.QunfoldError, match="bit: qubit"):
        whole.select({4: 0, 3: 1})


def test_a_calibration_with_bit_0_on_the_left():
    right = {"00": {"00": 90, "01": 10}, "01": {"01": 80, "00": 20}, "10": {"10": 100}}
    left = {p[::-1]: {m[::-1]: n for m, n in row.items()} for p, row in right.items()}
    expected = qu.Response.from_calibration(right, model="per_qubit").matrix
    made = qu.Response.from_calibration(left, model="per_qubit", bit_order="left")
    assert made.matrix == approx(expected)
    assert qu.read_calibration(left, bit_order="left") == right
    twirled = qu.Response.from_twirled(left["00"], bit_order="left")
    assert twirled.matrix == approx(qu.Response.from_twirled(right["00"]).matrix)


LEFT = {"10": 75, "00": 25}


@pytest.mark.parametrize(
    "result",
    [
        SimpleNamespace(get_sequential_data=None, items=LEFT.items),
        SimpleNamespace(samples=None, frequencies=lambda binary: LEFT),
        SimpleNamespace(measurement_keys=["a", "b"], counts=LEFT),
        {"measurement_keys": ["a", "b"], "counts": LEFT},
        {"[1, 0]": {"outcome": [1, 0], "count": 75}, "[0, 0]": {"outcome": [0, 0], "count": 25}},
    ],
    ids=["CUDA-Q", "Qibo", "IQM", "IQM's dict", "Azure"],
)
def test_results_with_the_first_qubit_on_the_left(result):
    assert qu.read_measured(result) == {"01": 75, "00": 25}


def test_the_first_version_of_azures_histogram(saved):
    path = saved(json.dumps({"Histogram": ["[1, 0]", 0.75, "[0, 0]", 0.25]}))
    assert qu.read_measured(path, shots=100) == {"01": 75, "00": 25}


def test_the_index_of_a_series_is_kept_or_reported():
    pandas = pytest.importorskip("pandas", reason="needs pandas")
    assert qu.read_measured(pandas.Series(LEFT)) == LEFT
    assert "unused_input" in codes(inverted(pandas.Series(DATA, index=[2, 0, 1])))
    assert qu.read_measured(pandas.Series({"mm": 4, "ee": 5}))["ee"].value == 5
    assert qu.Response.from_qubits([np.eye(2)] * 2, qubits=pandas.Series({1: 4, 0: 9})).qubits == (
        9,
        4,
    )


def test_cirqs_confusion_matrices(tmp_path):
    cirq = pytest.importorskip("cirq", reason="needs Cirq")
    a, b, c = cirq.LineQubit(2), cirq.LineQubit(5), cirq.LineQubit(7)
    pair = np.random.default_rng(1).dirichlet(np.ones(4), 4) * 0.2 + 0.8 * np.eye(4)
    given = cirq.TensoredConfusionMatrices(
        [pair, flip(0.1, 0.2).T], [[c, a], [b]], repetitions=1000, timestamp=0.0
    )
    cirq.to_json(given, tmp_path / "confusion.json")
    for source in (given, tmp_path / "confusion.json"):
        with warnings.catch_warnings(action="error", category=qu.QunfoldWarning):
            response = qu.read_response(source)
        assert response.qubits == (2, 5, 7)
        assert response.matrix == approx(given.confusion_matrix([c, b, a]).T)


def test_a_backend_with_only_a_target():
    from qiskit.providers.fake_provider import GenericBackendV2
    from qiskit_aer import AerSimulator

    backend = GenericBackendV2(3, seed=1)
    error = backend.target["measure"][(1,)].error
    for source in (backend, backend.target):
        response = qu.read_response(source, qubits=[1])
        assert response.matrix == approx(flip(error, error))
        assert "symmetric_rates" in codes(response)
    with pytest.raises(qu.QunfoldError, match="Calibrate"):
        qu.read_response(AerSimulator())


def executor_item(chances, rng):
    """Twirled shots of three bits, of which the first is 1 with the given chances."""
    true = (
        rng.random((*chances.shape, 400, 3))
        < np.stack([chances] + [0 * chances] * 2, -1)[..., None, :]
    )
    flips = rng.random((*chances.shape, 1, 3)) < 0.5
    sent = true ^ flips
    return {"c": sent ^ (rng.random(sent.shape) < 0.01 + 0.08 * sent), "measurement_flips.c": flips}


def test_a_sweep_is_told_from_masks():
    rng = np.random.default_rng(3)
    for chance in np.linspace(0, 1, 30):
        assert not of_executor(executor_item(np.full(32, chance), rng)).notes
    sweep = executor_item(np.linspace(0.3, 0.7, 8)[:, None] * np.ones(16), rng)
    assert "sweep" in of_executor(sweep, point=[2]).notes[0]
    last = of_executor(sweep, point=[7, POOLED])
    assert not last.notes and last.by_mask.batches == 16
    assert last.counts.marginal([0]).dense()[1] / 6400 == approx(0.7 * 0.9 + 0.05, abs=0.02)


def test_a_config_states_the_same(tmp_path):
    results = run(
        tmp_path,
        """
        response: {file: "@light", variances: "@squares", truth_binning: [0, 1, 3, 9],
                   measured_binning: [0, 1, 3, 9], fake_fraction: "@fakes"}
        measured: {file: "@density", per_width: true, covariance: "@diagonal"}
        backgrounds: [{name: "W/Z+jets", counts: [1.5, 2.5, 3.5], variances: [1, 1, 1]}]
        predictions: {"NLO: a/b": {file: "@truth", scale: 0.2}}
        unfoldings: [{iterations: 3, prior: "@other"}]
        """.replace("\n        ", "\n"),
        light=CELLS / 7,
        squares=CELLS / 49,
        fakes=[0.1] * 3,
        other=[3, 2, 1],
        density=DATA / WIDTHS,
        diagonal=DATA / WIDTHS**2,
    )
    background = qu.Background([1.5, 2.5, 3.5], name="W/Z+jets", variances=[1, 1, 1])
    response = qu.Response(histogram(CELLS, CELLS, [EDGES, EDGES]), purity=[0.9] * 3)
    expected = qu.unfold(DATA, response, qu.IBU(3, prior=[3, 2, 1]), backgrounds=background)
    assert results["ibu"].values == approx(expected.values)
    for name in ("stat", "response", "W/Z+jets_stat"):
        assert results["ibu"].variances[name] == approx(expected.variances[name])
    assert "assumed_poisson" not in codes(results["ibu"])
    stored = qu.read_measured(f"{tmp_path}/out/inputs.root:predictions/NLO__a_b")
    assert stored.values() == approx(0.2 * TRUTH)
    qu.run(tmp_path / "run.yaml", tmp_path / "out", only="report")
    assert "W/Z+jets" in (tmp_path / "out" / "report.html").read_text()


def test_a_prior_from_a_file_is_matched_by_label(tmp_path):
    import uproot

    with uproot.recreate(tmp_path / "a.root") as file:
        axes = [hist.axis.StrCategory(list(order)) for order in ("abc", "abc", "cab")]
        file["matrix"] = hist.Hist(*axes[:2], data=CELLS)
        file["prior"] = hist.Hist(axes[2], data=[1, 3, 2])
    config = "response: a.root:matrix\nmeasured: '@data'\n"
    found = run(tmp_path, config + "unfoldings: [{iterations: 1, prior: 'a.root:prior'}]")
    assert found["ibu"].values == approx(qu.unfold(DATA, RESPONSE, qu.IBU(1, [3, 2, 1])).values)


def test_histograms_in_stacks_canvases_and_derived_lists(tmp_path):
    root = pytest.importorskip("ROOT", reason="needs ROOT")
    root.gROOT.SetBatch(True)
    root.gInterpreter.Declare(
        "struct OurList : TList { int n = 0; ClassDefInlineOverride(OurList, 1) };"
    )
    path = tmp_path / "plots.root"
    with root.TFile(str(path), "RECREATE") as file:
        inner = root.TH1D("inner", "", 2, 0, 2)
        inner.SetDirectory(0)
        inner.Fill(0.5, 60)
        stack, canvas, derived = root.THStack("s", ""), root.TCanvas("c", ""), root.OurList()
        stack.Add(inner)
        derived.Add(inner)
        canvas.Divide(2)
        for pad, drawn in enumerate((inner, stack), 1):
            canvas.cd(pad).cd()
            drawn.Draw()
            canvas.cd(pad).BuildLegend()
        canvas.Update()
        for name, item in (("s", stack), ("c", canvas), ("ours", derived)):
            file.WriteTObject(item, name)
        sizes, ends = np.array([2, 2], dtype="i4"), np.array([[0.0, 0], [2, 2]])
        labelled, empty = (root.THnD(name, "", 2, sizes, *ends) for name in ("tagged", "empty"))
        empty.Sumw2()
        for place, label in enumerate(("mu", "e"), 1):
            labelled.GetAxis(1).SetBinLabel(place, label)
        labelled.Fill(np.array([0.5, 1.5]))
        file.WriteTObject(labelled)
        file.WriteTObject(empty)
    keys = ["s/inner", "c/c_1/inner", "c/c_2/s/inner", "ours/inner"]
    assert set(keys) <= {row[0] for row in inspect(path)}
    for key in keys:
        assert qu.read_measured(f"{path}:{key}").values() == approx([60, 0])
    with pytest.raises(qu.QunfoldError, match=r"FILE:s/NAME.*inner"):
        qu.read_measured(f"{path}:s")
    assert qu.read_measured(f"{path}:tagged[1]")["e"].value == 1
    assert qu.read_measured(f"{path}:tagged[0,1=e]").values() == approx([1, 0])
    assert not qu.read_measured(f"{path}:empty[0]").values().any()


def test_labels_and_edges_of_variances_and_priors_count(tmp_path):
    import uproot

    def labelled(order, values):
        return hist.Hist(hist.axis.StrCategory(list(order)), data=values)

    with uproot.recreate(tmp_path / "a.root") as file:
        file["variances"] = labelled("cab", [3, 1, 2])
        file["shifted"] = histogram(TRUTH, TRUTH, [[10, 20, 50, 90]])
    read = qu.read_measured(labelled("abc", DATA), variances=f"{tmp_path}/a.root:variances")
    assert read.variances() == approx([1, 2, 3])
    with pytest.raises(qu.QunfoldError, match="bins differ"):
        qu.read_measured(histogram(DATA, DATA, [EDGES]), variances=f"{tmp_path}/a.root:shifted")
    config = "response: {file: '@cells', truth_binning: [0, 1, 3, 9]}\nmeasured: '@data'\n"
    with pytest.warns(qu.QunfoldWarning, match="The prior has 3 bins with edges"):
        run(tmp_path, config + "unfoldings: [{prior: 'a.root:shifted'}]")


def test_indices_are_no_selection():
    values, edges = [0.5, 0.5, 1.5], {"reco_edges": [0, 1, 2], "truth_edges": [0, 1, 2]}
    with pytest.warns(qu.QunfoldWarning, match="indices"):
        qu.Response.from_events(values, values, reco_passes=[0, 1, 2], **edges)
