"""Several spectra of the same events, against a bootstrap of those events."""

import awkward as ak
import numpy as np
import pytest
import uproot
from pytest import approx

import qunfold as qu
from tests.helpers import assert_same_result, close
from tests.inputs.simulation import smeared

EDGES, EVENTS = np.arange(5.0), 3000
SPECTRA = {
    "all": (qu.Observable("pt", EDGES), "pt > 0.2"),
    "leading": qu.Observable("pt[0]", EDGES),
}


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    """The events, and what each puts into the eight bins."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("events") / "data.root"
    sizes, weights = rng.integers(0, 4, EVENTS), rng.uniform(0.5, 1.5, EVENTS)
    pt = ak.unflatten(
        np.repeat(rng.exponential(2, EVENTS), sizes) * rng.uniform(0.7, 1, sizes.sum()), sizes
    )
    with uproot.recreate(path) as file:
        file.mktree("t", {"pt": "var * float64", "w": "float64"})
        file["t"].extend({"pt": pt, "w": weights})
    rows = [
        [np.histogram([x for x in own if x > 0.2], EDGES)[0], np.histogram(own[:1], EDGES)[0]]
        for own in pt.tolist()
    ]
    contents = np.reshape(rows, (EVENTS, 8)) * weights[:, None]
    return qu.Events(path, "t", weight="w", step=700), contents


def test_the_covariance_of_the_data_counts_each_event_once(sample):
    events, contents = sample
    data = events.joint(SPECTRA)
    close(data.covariance(), contents.T @ contents)
    close(data.covariance("leading"), np.diag(events.histogram(SPECTRA["leading"]).variances()))
    close(data["all"].values(), events.histogram(*SPECTRA["all"]).values())


@pytest.mark.slow
def test_the_joint_result_and_its_ratio_against_a_bootstrap_of_events(sample, tmp_path):
    events, contents = sample
    data, response = events.joint(SPECTRA), smeared(1e6 * np.exp(-np.arange(4) / 2), 0.6)
    results = {name: qu.unfold(data[name], response, qu.IBU(3)) for name in data}
    qu.save(results, tmp_path / "each.root")
    joint = qu.join({name: qu.read_result(f"{tmp_path}/each.root:{name}") for name in data}, data)
    redrawn = np.random.default_rng(1).poisson(1, (2000, EVENTS)) @ contents
    toys = [
        qu.unfold(own, response, qu.IBU(3), uncertainties=()).values
        for own in redrawn.reshape(-1, 4)
    ]
    toys = np.reshape(toys, (2000, 8))
    ours, theirs = joint.covariances["stat"], np.cov(toys.T)
    noise = np.sqrt((np.outer(np.diag(ours), np.diag(ours)) + ours**2) / 2000)
    assert np.abs((ours - theirs) / noise).max() < 3.5
    ratio = joint.ratio("leading", "all")
    assert np.sqrt(ratio.variances["stat"]) == approx(
        (toys[:, 4:] / toys[:, :4]).std(axis=0), rel=0.06
    )
    qu.save(joint, tmp_path / "joint.root")
    assert_same_result(qu.read_result(tmp_path / "joint.root"), joint)


def test_shared_variations_move_together_and_cancel_in_a_ratio():
    def unfolded(data, **more):
        lower = [qu.Response.from_probabilities(own * np.eye(2)) for own in (0.8, 0.76, 0.7)]
        varied = [qu.Variation("trigger", lower[1]), qu.Variation("flux", ensemble=lower[1:])]
        varied += [qu.Variation(name, lower[2]) for name in more]
        return qu.unfold(data, lower[0], qu.Invert(), variations=varied)

    first, second = unfolded([800, 400]), unfolded([80, 200], own=True)
    joint = qu.join({"a": first, "b": second})
    close(joint.covariances["trigger"][:2, 2:], np.outer(first.values, second.values) / 19**2)
    assert not joint.covariances["stat"][:2, 2:].any() and not joint.covariances["own"][:2].any()
    ratio = joint.ratio("b", "a")
    assert ratio.values == approx([0.1, 0.5])
    assert ratio.variances["trigger"] + ratio.variances["flux"] == approx([0, 0], abs=1e-15)
    assert ratio.shifts["own"][0] == approx(ratio.values / 7)
    close(joint.part("b").covariance, second.covariance)
    with pytest.raises(qu.QunfoldError, match=r"has shape .3, 3., but there are 4 bins"):
        qu.join({"a": first, "b": second}, np.eye(3))


def test_what_cannot_be_joined_rightly_is_refused_or_named(sample):
    data, response = sample[0].joint(SPECTRA), smeared(1e6 * np.exp(-np.arange(4) / 2), 0.6)
    results = {name: qu.unfold(data[name], response, qu.Invert()) for name in data}
    with pytest.raises(qu.QunfoldError, match="not the data that"):
        qu.join(dict(zip(["leading", "all"], results.values(), strict=True)), data)
    with pytest.raises(qu.QunfoldError, match="Join first"):
        qu.join({"a": results["all"].grouped({"both": ["stat", "response"]})})
    joint = qu.join(results, data)
    parts = {name: joint.part(name) for name in data}
    close(qu.join(parts, data).covariance, joint.covariance)
    close(qu.join(parts).covariance, joint.covariance)
    with pytest.warns(qu.QunfoldWarning, match="the very same data"):
        qu.join({"a": results["all"], "b": qu.unfold(data["all"], response, qu.IBU(2))})
