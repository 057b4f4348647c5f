"""One unfolding straight from two files, as `qunfold unfold` does it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qunfold.core.arrays import root
from qunfold.core.errors import QunfoldError
from qunfold.core.files import File, locate_input, output_path
from qunfold.io.entry import container_of
from qunfold.io.measurements import load_covariance, load_measured
from qunfold.io.parsers.root_objects import digest_of, open_root
from qunfold.io.responses import read_response
from qunfold.io.root_files.layout import read_metas
from qunfold.io.saving import format_of, save
from qunfold.methods import Method
from qunfold.unfolding.result.result import Result
from qunfold.unfolding.unfold import unfold


def _is_saved_result(path: Path) -> bool:
    if container_of(path) != "root":
        return False
    with open_root(path) as file:
        return ["unfoldings" in meta and "config" not in meta for meta in read_metas(file)] == [
            True
        ]


def _check_target(target: Path, inputs: list[File]) -> None:
    if not target.exists():
        return
    if any(isinstance(path, Path) and target.samefile(path) for path in inputs):
        raise QunfoldError(f"{target} is an input, and would be overwritten. Choose another name.")
    if not _is_saved_result(target):
        raise QunfoldError(
            f"{target} exists, and is not a ROOT file of an earlier `qunfold unfold`. Move it "
            "away, or choose another name."
        )


def unfold_files(
    measured: str,
    response: str,
    method: Method,
    *,
    reading: dict[str, Any],
    qubits: list[int] | None,
    measured_shots: int | None,
    covariance: str | None,
    output: str | None,
    **options: Any,
) -> Result:
    """Read, unfold and, with `output`, save."""
    named = filter(None, (measured, response, covariance, reading["truth"], reading["reco"]))
    inputs = {location: locate_input(location)[0] for location in named}
    if output:
        format_of(output)
        _check_target(output_path(output), list(inputs.values()))
    data = load_measured(measured, reading["bit_order"], measured_shots)
    instrument = read_response(response, **reading)
    instrument = instrument if qubits is None else instrument.select(qubits)
    matrix = load_covariance(covariance) if covariance else None
    result = unfold(data, instrument, method, measured_covariance=matrix, **options)
    if output:
        call = {"method": method.settings(), **reading, "qubits": qubits, **options}
        call["measured_shots"] = measured_shots
        digests = {location: digest_of(path) for location, path in inputs.items()}
        save(result, output, meta={"arguments": call, "seed": options["seed"], "digests": digests})
    return result


def to_json(result: Result) -> dict[str, object]:
    """What `--json` prints. Errors are null where none were computed."""
    printed: dict[str, object] = {
        "method": {"name": result.method.name, **result.method.settings()},
        "labels": result.labels,
        "values": result.values.tolist(),
        "errors": result.errors.tolist() if result.variances else None,
        "intervals": [end.tolist() for end in result.intervals] if result.variances else None,
        "errors_by_source": {name: root(v).tolist() for name, v in result.variances.items()},
        "warnings": result.warnings,
    }
    return printed | ({} if result._binning.width is None else {"counts": result.counts})
