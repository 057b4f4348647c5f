"""The manual's examples run, its links lead somewhere, and its references are complete."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import qunfold as qu
from analysis.manual import PAGES, figures, with_outputs
from qunfold import device, plot
from qunfold.io.events.operations import FUNCTIONS
from qunfold.workflow.config.loading import load_config
from tests.helpers import PROJECT
from tests.test_promises import public_api

RUN = f"""
import sys, pathlib
sys.path.append({str(PROJECT)!r})
from analysis.manual import with_outputs
page = pathlib.Path(sys.argv[1]).read_text("utf-8")
pathlib.Path("page.md").write_text(with_outputs(page), "utf-8")
"""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


def wording(outputs):
    """Random numbers differ between versions of the libraries, and the words may not."""
    return [re.findall("[A-Za-z_]{2,}", output) for output in outputs]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "(?:python|sh|yaml)")], ids=lambda p: p.stem
)
def test_examples_run_and_give_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = subprocess.run([sys.executable, "-c", RUN, page], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert wording(blocks(Path("page.md"), "text")) == wording(blocks(page, "text"))
    assert [made for made, _ in figures(page) if not made.exists()] == []
    for text in blocks(page, "yaml"):
        Path("page.yaml").write_text(text)
        assert load_config("page.yaml")[0].unfoldings


def test_an_outdated_output_is_renewed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = "`n.txt`:\n\n```csv\n21\n```\n```python\nprint(2 * int(open('n.txt').read()))\n```\n\n"
    assert with_outputs(page + "```text\n41\n```\n") == page + "```text\n42\n```\n"


def test_every_image_is_shown():
    shown = {shown for page in PAGES for _, shown in figures(page)}
    assert set((PROJECT / "docs" / "images").rglob("*.png")) == shown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    links = re.findall(r'(?:\]\(|src=")([^)"#]+)', page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_references_are_complete():
    pinned = list(public_api())
    expected = {
        "python": [f"`{name}" for module in (qu, plot, device) for name in module.__all__],
        "command": [line.split()[-1] for line in pinned if " --" in line],
        "config": [f"`{line.rpartition('.')[2]}`" for line in pinned if line.startswith("config ")],
        "expressions": FUNCTIONS,
    }
    for page, names in expected.items():
        text = (PROJECT / "docs" / f"{page}.md").read_text("utf-8")
        assert [name for name in names if name not in text] == []


def test_every_warning_code_is_in_the_manual():
    sources = "".join(path.read_text() for path in (PROJECT / "qunfold").rglob("*.py"))
    codes = set(re.findall(r'Doubt\(\s*"(\w+)"', sources))
    page = (PROJECT / "docs" / "uncertainties.md").read_text()
    assert len(codes) > 30 and [code for code in codes if f"`{code}`" not in page] == []
