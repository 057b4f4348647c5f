"""The wheel, the task files, and what importing costs."""

import re
import subprocess
import sys
import tomllib

import pytest

from qunfold.workflow.config.examples import examples
from tests.helpers import PROJECT


def test_importing_loads_nothing_heavy():
    code = "import sys, qunfold, qunfold.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    heavy = {"qiskit", "matplotlib", "dask", "distributed", "numba", "uproot", "scipy.sparse"}
    assert not heavy & set(loaded)


def test_pixi_agrees_with_pyproject_and_make():
    pixi, project = (
        tomllib.loads((PROJECT / name).read_text()) for name in ("pixi.toml", "pyproject.toml")
    )
    project, parts = project["project"], [pixi, *pixi["feature"].values()]
    for part in parts:
        wanted = part["pypi-dependencies"][project["name"]]
        assert wanted["path"] == "."
        assert set(wanted.get("extras", [])) <= set(project["optional-dependencies"])
    assert project["requires-python"] == ">=" + pixi["dependencies"]["python"].removesuffix(".*")
    makefile = (PROJECT / "Makefile").read_text()
    tasks = {name: task["cmd"] for part in parts for name, task in part["tasks"].items()}
    assert set(tasks) == set(re.search(r"\.PHONY: (.*)", makefile)[1].split()) - {"test-oldest"}
    assert all(
        f"$(BIN)/{step}" in makefile for line in tasks.values() for step in line.split(" && ")
    )


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """The wheel's contents, so that nothing can come from the checkout."""
    import zipfile

    builder = pytest.importorskip("hatchling.builders.wheel", reason="needs hatchling")
    folder = tmp_path_factory.mktemp("wheel")
    with zipfile.ZipFile(
        next(builder.WheelBuilder(str(PROJECT)).build(directory=str(folder), versions=["standard"]))
    ) as wheel:
        assert {name.split("/")[0].split("-")[0] for name in wheel.namelist()} == {
            "qunfold",
            "qunfold_hep",
        }
        wheel.extractall(folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "example",
    [name for name, path in examples().items() if path.suffix == ".yaml" and "paper_" not in name],
)
def test_every_example_runs_from_the_wheel(installed, tmp_path, example):
    start = (
        f"import sys; sys.path.insert(0, {str(installed)!r}); import qunfold.cli as c; "
        "assert c.__file__.startswith(sys.path[0]); c.main()"
    )
    # The manual's pages draw the figures of the larger examples.
    has_report = example in ("spectrum", "counts")
    stages = [[]] if has_report else [["--only", "fill"], ["--only", "unfold"]]
    for arguments in (["init", example], *(["run", f"{example}.yaml", *s] for s in stages)):
        done = subprocess.run(
            [sys.executable, "-c", start, *arguments], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        assert "Warning:" not in done.stderr
    made = {path.name for path in (tmp_path / "histograms" / example).rglob("*")}
    of_report = {"report.html", "response.pdf", "ibu_spectrum.png"} if has_report else set()
    assert {"inputs.root", "unfolded.root", *of_report} <= made
