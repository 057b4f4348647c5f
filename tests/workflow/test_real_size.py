"""Large analyses: one pass over the files, progress, and what a killed run leaves."""

import io
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import uproot
from pytest import approx

import qunfold as qu
from analysis.benchmarks import sizes
from qunfold import cli
from qunfold.core import limits, progress
from qunfold.io.events import filling, samples
from qunfold.io.root_files import layout

SMALL = {
    "response": {"counts": {"0": {"0": 900, "1": 100}, "1": {"0": 200, "1": 800}}},
    "measured": {"counts": {"0": 620, "1": 380}},
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or original(*a, **k))
    return calls


def member(folder, number):
    return qu.read_response(f"{folder}/inputs.root:variations/flux/member_{number}/response")


@pytest.mark.parametrize(("room", "passes"), [(2**29, 1), (1, 7)])
def test_universes_share_one_pass_as_far_as_memory_allows(monkeypatch, room, passes):
    monkeypatch.setattr(samples, "_BYTES_AT_ONCE", room)
    read = counted(monkeypatch, filling, "read_chunks")
    sizes.tree_universes(5)()
    assert len(read) == passes
    events, edges = uproot.open("mc.root:e").arrays(library="np"), np.arange(21)
    for number in (0, 4):
        weights = events["u"][:, number].astype(float)
        cells = np.histogram2d(events["r"], events["t"], [edges, edges], weights=weights)[0]
        found = member("out", number)
        assert found.matrix * found.truth == approx(cells)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("0..2", "1..3", r"flux\.member_2, with the weight .*u\[3\].*past the end of a list"),
        ("u[{}]", "w_{}", r"flux\.member_0.*no branch 'w_0'"),
    ],
)
def test_a_fault_in_one_universe_is_named_from_the_one_pass(monkeypatch, right, wrong, message):
    sizes.tree_universes(3)
    read = counted(monkeypatch, filling, "read_chunks")
    Path("config.yaml").write_text(Path("config.yaml").read_text().replace(right, wrong))
    with pytest.raises(qu.QunfoldError, match=message):
        qu.run("config.yaml", "out", only="fill")
    assert len(read) == 1


def test_a_likelihood_too_large_for_profiles_names_its_rare_bins(monkeypatch):
    monkeypatch.setattr(limits, "PROFILED_BINS", 3)
    with pytest.warns(qu.QunfoldWarning, match="values ± errors") as caught:
        result = qu.unfold(
            [50, 20, 2, 0], qu.Response.from_probabilities(np.eye(4)), qu.Likelihood()
        )
    assert [(one.code, one.bins) for one in result.warnings] == [("symmetric_intervals", (2, 3))]
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_a_script_without_a_guard_fills_on_dask_as_it_does_serially():
    pytest.importorskip("distributed", reason="needs the extra dask")
    sizes.tree_universes(3)
    Path("second.root").write_bytes(Path("mc.root").read_bytes())
    Path("config.yaml").write_text(Path("config.yaml").read_text().replace("mc.root", "*.root"))
    qu.run("config.yaml", "serial", only="fill")
    Path("script.py").write_text(
        "import qunfold as qu\n"
        "qu.run('config.yaml', 'dask', only='fill', overrides={'parallel': {'workers': 2}})\n"
    )
    subprocess.run([sys.executable, "script.py"], check=True, timeout=170)
    assert (member("dask", 2).matrix == member("serial", 2).matrix).all()


def test_a_file_of_universes_is_opened_once(monkeypatch):
    sizes.histogram_universes(8)
    opened = counted(monkeypatch, uproot, "open")
    qu.run("config.yaml", "out", only="fill")
    assert len(opened) == 1


def test_a_long_series_is_stored_by_rows_and_read_whole(monkeypatch):
    monkeypatch.setattr(layout, "_LARGEST_SQUARE", 4)
    monkeypatch.setattr(layout, "_ROWS", 4)
    response = qu.Response.from_qubits([[[0.9, 0.2], [0.1, 0.8]]] * 2, shots=500)
    found = qu.expectations([{"00": 400, "01": 300, "11": 200}] * 3, response, ["ZI", "ZZ"])
    qu.save(found, "series.root")
    read = qu.read_expectations("series.root")
    assert all((read.covariances[name] == part).all() for name, part in found.covariances.items())
    rows = uproot.open("series.root:series/covariance")["row"].array(library="np")
    assert rows == approx(found.covariance)


def test_a_rerun_removes_what_a_killed_run_left():
    Path("config.yaml").write_text(json.dumps(SMALL))
    left = [Path("out/.writing-a"), Path("out/figures/.writing-b")]
    for path in (*left, Path("out/other_run/.writing-c")):
        path.mkdir(parents=True)
        (path / "part").touch()
    qu.run("config.yaml", "out", only="fill")
    assert not any(map(Path.exists, left)) and Path("out/other_run/.writing-c").exists()


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("screen", "switch", "is_shown"),
    [
        (Terminal, "1", True),
        (type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"}), "", True),
        (Terminal, "0", False),
        (io.StringIO, "1", False),
    ],
)
def test_progress_is_shown_where_someone_watches(monkeypatch, screen, switch, is_shown):
    monkeypatch.setattr("sys.stderr", screen := screen())
    monkeypatch.setenv("QUNFOLD_PROGRESS", switch)
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    monkeypatch.setattr(progress, "_TICK", 0.01)
    with progress.step("Outer"):
        for _ in progress.track(range(2), 2, "Counting"):
            for _wait in range(500 if is_shown else 5):
                time.sleep(0.01)
                if "Counting" in screen.getvalue():
                    break
    text = screen.getvalue()
    assert ("s] Outer > Counting 0/2" in text) == is_shown
    assert not text or text.split("\r")[-2].isspace(), "the line is wiped at the end"


def test_advice_on_memory_fits_the_job(monkeypatch, capsys):
    def exhausted(*_):
        raise MemoryError

    sizes.tree_universes(2)
    monkeypatch.setattr(filling, "read_chunks", exhausted)
    with pytest.raises(SystemExit):
        cli.commands(["run", "config.yaml"])
    assert "Out of memory. Read fewer events at a time" in capsys.readouterr().err
    monkeypatch.setattr(sys.modules["qunfold.unfolding.unfold"], "make_budget", exhausted)
    with pytest.raises(MemoryError) as raised:
        qu.unfold(*sizes.spectrum(5))
    assert "fewer bins" in raised.value.__notes__[0]
