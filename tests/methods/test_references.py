"""Our numbers against those of RooUnfold, TUnfold and TSVDUnfold."""

import numpy as np
import pytest

import qunfold as qu
from tests.helpers import REFERENCE, case, case_inputs, close, histogram, symmetric

CASES = sorted(path.stem for path in REFERENCE.glob("*.json"))


def entries(scans):
    return [
        pytest.param(name, entry, id=f"{name}-{place}-{entry['method']}")
        for name in CASES
        for place, entry in enumerate(case(name)["results"])
        if ("scan" in entry["method"]) == scans
    ]


def make_method(entry, **changes):
    given = entry["parameters"]
    if entry["method"] == "ibu":
        return qu.IBU(given["iterations"], given["prior"])
    if entry["method"] == "svd":
        return qu.SVD(given["kreg"], empty_bin_variance=0)
    if entry["method"] in ("invert", "bin_by_bin"):
        return {"invert": qu.Invert(), "bin_by_bin": qu.BinByBin()}[entry["method"]]
    settings = {
        "tau": given.get("tau"),
        "regularization": given["regularisation"],
        "area_constraint": given["area_constraint"],
        "bias_scale": given["bias_scale"],
        "density": "density" in given,
        "empty_bin_variance": given.get("empty_bin_variance", 0),
        "neighbours": "axes" if given.get("grid_2d") else "index",
    }
    return qu.TUnfold(**settings | changes)


def without_measured_flow(given):
    cells = np.array(given["response"])
    spread = np.array(given["response_variances"])
    inner, edges = slice(1, -1), given["measured_edges"]
    true_edges = [np.arange(cells.shape[1] + 1)]
    response = qu.Response(
        histogram(cells[inner], spread[inner], edges + true_edges),
        truth=histogram(given["truth"], spread.sum(0) + given["misses_variances"], true_edges),
        reco=histogram(
            given["reco"][inner], (spread.sum(1) + given["fakes_variances"])[inner], edges
        ),
    )
    return histogram(given["measured"][inner], given["measured_variances"][inner], edges), response


def with_peer_fakes(given):
    """RooUnfold's factors count events whose truth is out of range as signal, not as fakes."""
    cells, edges = np.array(given["response"]), given["measured_edges"]
    cells = cells + np.diag(given["reco"] - cells.sum(1) - given["fakes"])
    return qu.Response(histogram(cells, cells, edges * 2), truth=given["truth"], reco=given["reco"])


def run(name, entry, uncertainties=("stat", "response"), **changes):
    given, parameters = case(name)["inputs"], entry["parameters"]
    measured, response = case_inputs(name)
    options = {"fakes": parameters.get("fakes_scale", parameters.get("fakes"))}
    if options["fakes"] == "none":
        options = {}
    if "measured_covariance" in given:
        options["measured_covariance"] = given["measured_covariance"]
    if parameters.get("measured_flow_as_misses"):
        measured, response = without_measured_flow(given)
    if (name, entry["method"]) == ("g_flow_ignored", "bin_by_bin"):
        response = with_peer_fakes(given)
    if parameters.get("subtract_backgrounds"):
        edges, key = given["measured_edges"], "measured_with_background"
        measured = histogram(given[key], given[f"{key}_variances"], edges)
        options["backgrounds"] = [
            qu.Background(
                histogram(b["values"], b["variances"], edges),
                b["scale"],
                b["scale_error"],
                b["name"],
            )
            for b in given["backgrounds"]
        ]
    method = make_method(entry, **changes)
    return qu.unfold(measured, response, method, uncertainties=uncertainties, **options)


def trusted(entry, key):
    exact = entry.get(f"{key}_status") == "exact reference"
    return entry.get(key) if exact else entry.get(f"{key}_derived")


@pytest.mark.parametrize(("name", "entry"), entries(scans=False))
def test_fixed_parameters(name, entry):
    result = run(name, entry)
    close(result.values, trusted(entry, "values"))
    for key, source in (("covariance", "stat"), ("response_covariance", "response")):
        if trusted(entry, key) is not None:
            close(result.covariances[source], symmetric(trusted(entry, key)))
    if "covariance_total" in entry:
        # TUnfold leaves out the statistics of the fakes, which we give as a source of their own.
        total = result.covariance - result.covariances["fakes"]
        close(total, symmetric(entry["covariance_total"]))
        close(
            total - result.covariances["response"], symmetric(entry["covariance_with_backgrounds"])
        )
    if entry["method"] == "svd":
        close(result.diagnostics["tau"], [entry["tau_derived"]], 1e-7)
        ours = result.diagnostics["d"]
        close(ours, entry.get("abs_d_derived", entry.get("abs_d"))[: len(ours)], 1e-6)


@pytest.mark.parametrize("own_range", [False, True])
@pytest.mark.parametrize(("name", "entry"), entries(scans=True))
def test_tau_scans(name, entry, own_range):
    given, criterion = entry["parameters"], entry["method"].rpartition("_")[2]
    ends = (given["tau_min"], given["tau_max"]) if given["tau_max"] and not own_range else None
    result = run(name, entry, ("stat",), tau=criterion, tau_range=ends)
    if entry["optimum_inside_range"]:
        # The reference is the best of 401 points, which lie 2.3 % apart.
        assert result.method.tau == pytest.approx(entry["tau_dense_derived"], rel=0.023)
    else:
        assert any("corner" in warning for warning in result.warnings)


@pytest.mark.parametrize("area", [False, True])
def test_scanned_correlation_is_that_of_the_covariance(area):
    measured, response = case_inputs("d")
    found = qu.scan(measured, response, qu.TUnfold("rho", area_constraint=area), fakes=0.2)
    for place in (20, 35, 50):
        method = qu.TUnfold(found.strengths[place], area_constraint=area)
        matrix = qu.unfold(measured, response, method, fakes=0.2).covariances["stat"]
        rho = np.sqrt(1 - 1 / (np.diag(matrix) * np.diag(np.linalg.inv(matrix))))
        assert found.curves["rho"][place] == pytest.approx(rho.mean(), rel=1e-6)
