"""`save`, which picks the format by the file's name."""

from collections.abc import Mapping
from pathlib import Path

from qunfold.core.errors import QunfoldError
from qunfold.core.files import Location, replacing
from qunfold.core.progress import step
from qunfold.io.exports.hepdata import write_hepdata
from qunfold.io.exports.latex import write_latex
from qunfold.io.exports.tables import write_csv, write_series_csv, write_uhi
from qunfold.io.exports.yoda import write_yoda
from qunfold.io.root_files.inputs import write_input
from qunfold.io.root_files.layout import creating
from qunfold.io.root_files.results import write_results
from qunfold.response.response import Response
from qunfold.unfolding.expectations.values import Expectations
from qunfold.unfolding.result.result import Result


def format_of(path: Location, results: int = 1) -> str:
    """The ending that picks the format."""
    endings = (".root", ".tar.gz", ".yoda", ".tex", *((".csv", ".json") if results == 1 else ()))
    for ending in endings:
        if Path(path).name.lower().endswith(ending):
            return ending
    raise QunfoldError(
        f"{path}: the name must end in .root, .tar.gz (HEPData), .yoda or .tex, or for one "
        "result in .csv or .json."
    )


def _save_series(found: Expectations, path: Location, meta: dict[str, object]) -> None:
    if (ending := format_of(path)) not in (".root", ".csv", ".json"):
        raise QunfoldError("Expectation values are saved as .root, .csv or .json.")
    with replacing(path) as scratch:
        if ending == ".root":
            write_results(scratch, {}, meta, found)
        else:
            (write_series_csv if ending == ".csv" else write_uhi)(scratch, found)


@step("Saving", "Save fewer results or sources in one file; see `grouped`.")
def save(
    what: Result | Mapping[str, Result] | Response | Expectations,
    path: Location,
    *,
    meta: Mapping[str, object] | None = None,
    hepdata: Mapping[str, object] | None = None,
) -> None:
    """Write results or a response atomically, in the format that the file's name ends in.

    Args:
        what: a result, a dict of them by name, a `Response`, or `Expectations`.
        path: ".root" keeps everything. ".csv" and ".json" (UHI) take one result, or expectation
            values. ".tar.gz" makes a HEPData submission of results, ".yoda" estimates for Rivet,
            and ".tex" tables of their values and their budget.
        meta: notes of your own, for a ROOT file.
        hepdata: describes a submission, with the keys of that section of a config.
    """
    if isinstance(what, Expectations):
        _save_series(what, path, dict(meta or {}))
        return
    results, described = (
        {what.method.name: what} if isinstance(what, Result) else what,
        dict(meta or {}),
    )
    if isinstance(results, Response) and format_of(path) == ".root":
        with replacing(path) as scratch, creating(scratch, described) as file:
            described["inputs"] = {"response": write_input(file, "response", results)}
        return
    if not isinstance(results, Mapping) or {type(item) for item in results.values()} != {Result}:
        raise QunfoldError(
            "save() takes a Result or a dict of them, or for .root a Response, and then the path."
        )
    ending = format_of(path, len(results))
    with replacing(path) as scratch:
        if ending == ".root":
            write_results(scratch, results, described)
        elif ending == ".tar.gz":
            write_hepdata(scratch, results, hepdata or {})
        elif ending == ".yoda":
            write_yoda(scratch, results)
        elif ending == ".tex":
            write_latex(scratch, results, {})
        else:
            (write_csv if ending == ".csv" else write_uhi)(scratch, *results.values())
