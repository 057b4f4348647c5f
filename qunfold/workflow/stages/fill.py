"""The fill stage: inputs.root, written again whenever anything that it depends on has changed."""

from concurrent.futures import Executor
from pathlib import Path

from qunfold.core.errors import collecting_warnings, located, warn
from qunfold.core.progress import step, track
from qunfold.io.parsers.root_objects import keeping_open, open_root
from qunfold.io.root_files.inputs import write_input
from qunfold.io.root_files.layout import Meta, creating, read_metas, versions
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.config.dependencies import digests, fingerprint, input_files, input_sections
from qunfold.workflow.folder.outputs import Outputs
from qunfold.workflow.stages.making_inputs import Filler
from qunfold.workflow.stages.series import SeriesFiller


def circuit_as_read(config: Config, base: Path) -> str | None:
    """The digest of the config's circuit, with all that it includes."""
    if not config.measured.circuit and not (config.series and config.measures_circuits):
        return None
    from qunfold.workflow.stages.circuits import circuit_digest

    with located("series" if config.series else "measured"):
        return circuit_digest(config, base)


def _metas(outputs: Outputs) -> list[Meta]:
    if not outputs.is_ours("inputs.root"):
        return []
    with located(outputs.folder / "inputs.root"), open_root(outputs.folder / "inputs.root") as file:
        return read_metas(file)


@step("Filling")
def fill(config: Config, base: Path, outputs: Outputs, executor: Executor | None) -> bool:
    """Write inputs.root, unless it holds these very inputs already. Returns whether it wrote."""
    files = digests(input_files(config, base))
    circuit, metas = circuit_as_read(config, base), _metas(outputs)
    current = fingerprint([input_sections(config), files, circuit, versions()], in_order=True)
    if [meta.get("fingerprint") for meta in metas] == [current]:
        warn(metas[0]["notes"])
        return False
    outputs.check("inputs.root")
    filler = (SeriesFiller if config.series else Filler)(config, base, outputs.folder, executor)
    with collecting_warnings() as notes, filler.closing, keeping_open():
        items = filler.fill_all()
    warn(notes)
    meta = {
        "config": config.model_dump(mode="json"),
        "seed": config.seed,
        "digests": files,
        "circuit": circuit,
        "fingerprint": current,
        "notes": notes,
    }
    with outputs.writing("inputs.root") as scratch, creating(scratch, meta) as file:
        described = {
            key: write_input(file, key, item)
            for key, item in track(items.items(), len(items), "Writing")
        }
        for key, origin in filler.origins.items():
            described[key]["origin"] = origin
        meta["inputs"] = described
    return True
