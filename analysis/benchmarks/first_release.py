"""The first release, taken from the repository's history, and a way to run either version."""

import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from analysis.inputs import PROJECT

RELEASE = "fab4f5c"


@contextmanager
def unpacked(release: str = RELEASE) -> Iterator[tuple[Path, Path]]:
    """The release's source, and the scratch folder that holds it."""
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        command = ["git", "archive", "-o", str(folder / "old.tar"), release]
        if subprocess.run(command, cwd=PROJECT, check=False).returncode:
            sys.exit("This needs a clone with the project's history.")
        with tarfile.open(folder / "old.tar") as archive:
            archive.extractall(folder / "old", filter="data")
        yield folder / "old", folder


def python(source: Path, folder: Path, *arguments: str | Path) -> str:
    """What Python prints with the package from `source`."""
    command = [sys.executable, "-W", "ignore", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(source)}
    return subprocess.run(
        command, cwd=folder, env=environment, check=True, capture_output=True, text=True
    ).stdout
