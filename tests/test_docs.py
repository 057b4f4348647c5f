"""The manual's examples run, its links lead somewhere, and its references are complete."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import qunfold as qu
from qunfold import device, plot
from qunfold.cli import commands
from qunfold.io.events.expressions import FUNCTIONS
from qunfold.workflow.config.loading import load_config
from tests.helpers import PROJECT
from tests.test_promises import public_api

PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "(?:python|sh|yaml)")], ids=lambda p: p.stem
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks(page, "sh")).splitlines():
        done = CliRunner().invoke(commands, shlex.split(line)[1:], catch_exceptions=False)
        assert done.exit_code == 0, done.output
    for text in blocks(page, "yaml"):
        Path("page.yaml").write_text(text)
        assert load_config("page.yaml")[0].unfoldings
    Path("page.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    done = subprocess.run([sys.executable, "page.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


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
        "spectra": FUNCTIONS,
    }
    for page, names in expected.items():
        text = (PROJECT / "docs" / f"{page}.md").read_text("utf-8")
        assert [name for name in names if name not in text] == []
