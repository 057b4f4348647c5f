"""Which figures a run draws again, and who draws them."""

import shutil
from pathlib import Path

import matplotlib as mpl
import pytest

import qunfold as qu
from tests.helpers import PROJECT

pytestmark = pytest.mark.slow

CONFIG = """\
response: calibration.json
measured: counts.json
plots: {formats: [png]}
unfoldings:
  - {method: ibu, iterations: 3, uncertainties: []}
  - {method: invert, uncertainties: []}
"""
ALL = {"response", "comparison", "ibu_spectrum", "invert_spectrum"}
ALL |= {"ibu_refolded", "invert_refolded"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("calibration.json", "counts.json"):
        shutil.copy(PROJECT / "histograms" / "examples" / name, tmp_path)


def redrawn(config=CONFIG, output="out"):
    def stamps():
        return {(path.stem, path.stat().st_mtime_ns) for path in Path(output).glob("figures/*")}

    before = stamps()
    Path("a.yaml").write_text(config)
    qu.run("a.yaml", output)
    return {name for name, _ in stamps() - before}


def pictures(output):
    return {path.name: path.read_bytes() for path in Path(output).glob("figures/*")}


def test_only_what_changed_is_drawn_again():
    assert redrawn() == ALL
    first, page = pictures("out"), Path("out/report.html").read_text()
    assert redrawn() == set() and Path("out/report.html").read_text() == page
    Path("out/figures/response.png").unlink()
    assert redrawn() == {"response"}
    assert redrawn(CONFIG.replace("iterations: 3", "iterations: 1")) == {
        "comparison",
        "ibu_spectrum",
        "ibu_refolded",
    }
    assert pictures("out") != first
    assert redrawn() == {"comparison", "ibu_spectrum", "ibu_refolded"} and pictures("out") == first
    Path("counts.json").write_text('{"000": 10, "111": 20}')
    assert redrawn() == ALL - {"response"}
    assert redrawn(CONFIG.replace("[png]", "[png], label: New")) == ALL


def test_the_page_keeps_its_pictures_without_png_files():
    config = CONFIG.replace("[png]", "[svg]")
    assert redrawn(config) == ALL and redrawn(config) == set()
    assert {Path(name).suffix for name in pictures("out")} == {".svg"}
    assert Path("out/report.html").read_text().count("data:image/png") == len(ALL)


def test_the_users_settings_of_matplotlib_reach_the_figures():
    redrawn(output="plain")
    before = pictures("plain")
    with mpl.rc_context({"patch.antialiased": False, "text.antialiased": False}):
        assert redrawn(output="plain") == ALL
    assert pictures("plain") != before


def test_the_key_processes_is_accepted_and_changes_nothing():
    assert redrawn() == ALL
    assert redrawn(CONFIG.replace("[png]", "[png], processes: 3")) == set()
