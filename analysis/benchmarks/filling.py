"""Filling a response from a TTree, against a bare uproot read with a boost-histogram fill."""

import tempfile
from pathlib import Path

import boost_histogram as bh
import numpy as np
import uproot

import qunfold as qu
from analysis.benchmarks.timing import best_time, in_new_process, side_by_side
from analysis.make_examples import RECO_EDGES, TRUE_EDGES, jet_events, jets

BRANCHES = ("true_pt", "reco_pt", "found", "weight")


def write(path: Path, events: int) -> None:
    """Simulated jets, in baskets of 100,000."""
    rng = np.random.default_rng(0)
    with uproot.recreate(path) as file:
        tree = file.mktree(
            "events", {name: bool if name == "found" else np.float32 for name in BRANCHES}
        )
        for _ in range(events // 100_000):
            columns = jets(rng, 100_000, 3.0)
            tree.extend({name: columns[name] for name in BRANCHES})


def ours(path: str) -> qu.Response:
    """Cells, misses and fakes."""
    sides = qu.Observable("reco_pt", RECO_EDGES), qu.Observable("true_pt", TRUE_EDGES)
    return qu.Events(path, "events", weight="weight").response(*sides, reco_selection="found")


def bare(path: str) -> bh.Histogram:
    """The migration matrix alone, which is the least that anyone must do."""
    matrix = bh.Histogram(
        bh.axis.Variable(RECO_EDGES), bh.axis.Variable(TRUE_EDGES), storage=bh.storage.Weight()
    )
    for chunk in uproot.iterate({path: "events"}, BRANCHES, library="np"):
        found = chunk["found"]
        matrix.fill(chunk["reco_pt"][found], chunk["true_pt"][found], weight=chunk["weight"][found])
    return matrix


def write_objects(path: str, events: int) -> None:
    """Simulated events of up to three jets."""
    jets = jet_events(np.random.default_rng(0), 100_000, 4.0)["jet"]
    with uproot.recreate(path) as file:
        tree = file.mktree("events", {"jet": jets.type.content})
        for _ in range(events // 100_000):
            tree.extend({"jet": jets})


def spectra(path: str, *, jointly: bool) -> None:
    """All jets in two observables and the leading jet, with their covariance or each alone."""
    events, rapidity = qu.Events(path, "events"), qu.Observable("abs(jet_y)", [0, 0.8, 1.6, 2.5])
    wanted = {
        "all": [qu.Observable("jet_pt", RECO_EDGES), rapidity],
        "leading": qu.Observable("jet_pt[0]", RECO_EDGES),
    }
    if jointly:
        events.joint(wanted)
    else:
        # Only the first is filled, so that the floor reads the file once too.
        events.histogram(wanted["all"])


def of_joint_covariance(folder: str) -> None:
    """Against one plain histogram of the same events."""
    paths = [f"{folder}/jets_{events}.root" for events in (10**6, 5 * 10**6)]
    for path, events in zip(paths, (10**6, 5 * 10**6), strict=True):
        write_objects(path, events)
    own, floor = side_by_side(
        lambda: spectra(paths[1], jointly=True), lambda: spectra(paths[1], jointly=False), least=2
    )
    code = "from analysis.benchmarks.filling import spectra; spectra({!r}, jointly=True)"
    peaks = [in_new_process(code.format(path))[1] for path in paths]
    print(
        f"Two spectra of 5e6 events with their joint covariance: {own:.2f} s, {own / floor:.2f} x "
        f"one plain histogram. The peak memory is "
        f"{peaks[1] / peaks[0]:.2f} x the {peaks[0]:.2f} GB of 1e6 events."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        small, large = (f"{folder}/{events}.root" for events in (10**6, 10**7))
        write(Path(small), 10**6)
        write(Path(large), 10**7)
        response = ours(small)
        np.testing.assert_allclose(
            response.matrix * response.truth, bare(small).values(), rtol=1e-9
        )
        own, floor = side_by_side(lambda: ours(large), lambda: bare(large), least=2)
        growth = own / best_time(lambda: ours(small))
        peaks = [
            in_new_process(f"from analysis.benchmarks.filling import ours; ours({path!r})")[1]
            for path in (small, large)
        ]
        of_joint_covariance(folder)
    print(f"1e7 events: {own:.2f} s, {own / floor:.2f} x the bare fill.")
    print(
        f"Against 1e6 events: {growth:.1f} x the time, {peaks[1] / peaks[0]:.2f} x the peak "
        f"memory of {peaks[0]:.2f} GB.\n"
    )
