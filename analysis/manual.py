"""Make the manual's outputs and figures from its own code: `python -m analysis.manual [PAGE ...]`.

The blocks of a page run in order, in one empty folder. An `sh` block holds commands, and all
`python` blocks share their variables. A block that follows a line ending in a file's name and a
colon is written to that file. A `text` block right after code is what that code prints.

A page's images/NAME.png is the figure that its code saved as NAME, and images/RUN/NAME.png is one
of those in histograms/RUN/figures.
"""

import io
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

PROJECT = Path(__file__).parent.parent
IMAGES = PROJECT / "docs" / "images"
PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]

_BLOCK = re.compile(
    r"(?:`(?P<file>[\w.]+\.\w+)`:\n\n)?```(?P<language>\w+)\n(?P<code>.*?)```"
    r"(?:\n\n```text\n(?P<output>.*?)```)?",
    re.S,
)
_PROGRAMS = {"qunfold": [sys.executable, "-m", "qunfold"], "python": [sys.executable]}
# Twice the width at which a page shows a figure, for sharp screens.
_PIXELS = 1100


def _printed(block: re.Match[str], variables: dict[str, object]) -> str:
    if block["file"]:
        Path(block["file"]).write_text(block["code"], "utf-8")
    elif block["language"] == "python":
        with redirect_stdout(io.StringIO()) as printed:
            exec(block["code"], variables)
        return printed.getvalue()
    elif block["language"] == "sh":
        return "".join(map(_of_command, block["code"].splitlines()))
    return ""


def _of_command(line: str) -> str:
    program, *arguments = shlex.split(line, comments=True)
    done = subprocess.run([*_PROGRAMS[program], *arguments], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{line} failed:\n{done.stderr}")
    return done.stdout


def with_outputs(text: str) -> str:
    """Run a page in the current folder, and give it with what its code prints now."""
    variables: dict[str, object] = {"__name__": "__main__"}

    def renewed(block: re.Match[str]) -> str:
        lines = [line.rstrip() for line in _printed(block, variables).strip("\n").splitlines()]
        if block["output"] is None:
            return block[0]
        return text[block.start() : block.start("output")] + "\n".join([*lines, "```"])

    return _BLOCK.sub(renewed, text)


def figures(page: Path) -> Iterator[tuple[Path, Path]]:
    """Where the page's code leaves each figure, and where the page takes it from."""
    for name in re.findall(r'src="images/([^"]+)"', page.read_text("utf-8")):
        run, _, figure = name.rpartition("/")
        yield Path("histograms", run, "figures", figure) if run else Path(figure), IMAGES / name


def publish(made: Path, shown: Path) -> None:
    """Copy a figure into the manual, at the size at which a page shows it."""
    picture = Image.open(made).convert("RGB")
    picture.thumbnail((_PIXELS, 2 * _PIXELS), Image.Resampling.LANCZOS)
    shown.parent.mkdir(exist_ok=True)
    picture.quantize(256).save(shown, optimize=True)


def renew(page: Path) -> None:
    """Rewrite a page's outputs and figures."""
    with TemporaryDirectory() as folder, chdir(folder):
        page.write_text(with_outputs(page.read_text("utf-8")), "utf-8")
        if page.stem == "paper":
            studies = [sys.executable, "-m", "analysis.paper", "-o", f"{folder}/histograms/paper"]
            subprocess.run(studies, cwd=PROJECT, check=True)
        # `make validation` draws the figures of its page.
        for made, shown in figures(page) if page.stem != "validation" else ():
            publish(made, shown)


if __name__ == "__main__":
    # A page may register a plugin, so each runs in a new process.
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for own in PAGES:
            if own.stem in sys.argv[1:] or not sys.argv[1:]:
                print(own.name, file=sys.stderr)
                pool.submit(renew, own).result()
