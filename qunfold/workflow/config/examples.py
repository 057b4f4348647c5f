"""The example analyses that `qunfold init` writes out."""

import json
import os
import re
from pathlib import Path

from qunfold.core.errors import QunfoldError, check_choice, listing
from qunfold.core.files import replacing
from qunfold.workflow.config.dependencies import input_files
from qunfold.workflow.config.loading import json_schema, load_config


def _configs() -> Path:
    """Inside the package if installed from a wheel; beside it in a checkout."""
    package = Path(__file__).parents[2]
    shipped = package / "examples" / "configs"
    return shipped if shipped.is_dir() else package.parent / "configs"


def examples() -> dict[str, Path]:
    """The config or script of each example; those of the method paper are named paper_..."""
    shipped = sorted([*_configs().glob("*.yaml"), *_configs().glob("*.py")])
    paths = shipped, sorted(_configs().glob("paper/*.yaml"))
    return {path.stem: path for path in paths[0]} | {
        f"paper_{path.stem}": path for path in paths[1]
    }


def schema_text() -> str:
    """The config's JSON Schema, as a file holds it."""
    return json.dumps(json_schema(), indent=1) + "\n"


def _contents(name: str) -> dict[str, bytes]:
    if examples()[name].suffix == ".py":
        return {f"{name}.py": examples()[name].read_bytes()}
    config, path = load_config(examples()[name])
    text = re.sub(r"(\.\./)+histograms/examples/", "data/", path.read_text("utf-8"))
    contents = {f"{name}.yaml": text.replace("../schema.json", "schema.json").encode()}
    files = input_files(config, path.parent).values()
    contents |= {f"data/{file.name}": file.read_bytes() for file in files if isinstance(file, Path)}
    return contents | {"schema.json": schema_text().encode()}


def write_example(name: str, folder: Path) -> list[Path]:
    """Write a script, or a config with its data and schema. Nothing that differs is overwritten."""
    check_choice("example", name, examples())
    contents = _contents(name)
    taken = [
        n
        for n, data in contents.items()
        if os.path.lexists(folder / n)
        and (not (folder / n).is_file() or (folder / n).read_bytes() != data)
    ]
    if taken:
        raise QunfoldError(
            f"{listing(taken)} exists already, with other contents. Move it away, or use an "
            "empty folder."
        )
    for relative, data in contents.items():
        with replacing(folder / relative) as scratch:
            scratch.write_bytes(data)
    return [folder / relative for relative in contents]
