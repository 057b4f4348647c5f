"""The results of a run in other formats than ROOT."""

from dataclasses import replace

from qunfold.core.errors import check_choice, located
from qunfold.io.exports.latex import write_latex
from qunfold.io.root_files.layout import safe_names
from qunfold.io.saving import save
from qunfold.unfolding.expectations.values import Expectations
from qunfold.unfolding.result.groups import group_of_each, grouped
from qunfold.unfolding.result.result import Result
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.folder.outputs import Outputs

_KINDS = {"entries": "entries", "cross section density": "cross_section", "ratio": "ratio"}


def kind_of(result: Result) -> str:
    """As the config's `plots` call it."""
    return _KINDS.get(result._quantity, "shape")


def y_title(config: Config, result: Result) -> str:
    """That which the config gives for this kind of result, if any."""
    kind, section = kind_of(result), config.cross_section
    return config.plots.y_title.get(
        kind, section.label if section and kind == "cross_section" else ""
    )


def titled(config: Config, result: Result) -> Result:
    """The same with the config's axis titles. A joint result keeps those of its parts."""
    if not config.plots.axis_titles or not result._binning.titles:
        return result
    binning = result._binning.with_titles(config.plots.axis_titles)
    return replace(result, _bins=replace(result._bins, binning=binning))


def _for_reading(config: Config, result: Result) -> Result:
    """With the config's groups, and its names for the sources."""
    groups = group_of_each(list(result.variances), config.groups, may_miss=True)
    return grouped(
        result, {key: config.plots.names.get(name, name) for key, name in groups.items()}
    )


def export(
    config: Config,
    results: dict[str, tuple[Config, Result]],
    series: Expectations | None,
    outputs: Outputs,
) -> None:
    """Each result comes with the config of its spectrum."""
    shown = {name: titled(*pair) for name, pair in results.items()}
    for kind, suffix in (("csv", "csv"), ("uhi", "json")):
        for name, safe in safe_names(list(results)).items() if kind in config.exports else ():
            with outputs.writing(f"exports/{safe}.{suffix}") as scratch:
                save(shown[name], scratch)
        if series is not None and kind in config.exports:
            with outputs.writing(f"exports/series.{suffix}") as scratch:
                save(series, scratch)
    if "yoda" in config.exports and results:
        with outputs.writing("exports/results.yoda") as scratch:
            save(shown, scratch)
    if "latex" in config.exports and results:
        titles = {name: y_title(*results[name]) for name in shown if "_joint" not in name}
        with outputs.writing("exports/tables.tex") as scratch:
            write_latex(
                scratch, {name: _for_reading(config, shown[name]) for name in titles}, titles
            )
    if "hepdata" in config.exports and results:
        described = config.hepdata.model_dump(exclude_unset=True)
        tables = described.get("tables") or {name: {} for name in results}
        with located("hepdata.tables"):
            for name in tables:
                check_choice("result", name, results)
        titles = {name: "" if "_joint" in name else y_title(*results[name]) for name in tables}
        described["tables"] = {
            name: {"quantity": titles[name]} | table for name, table in tables.items()
        }
        with outputs.writing("exports/hepdata.tar.gz") as scratch:
            save({name: shown[name] for name in tables}, scratch, hepdata=described)
    outputs.remove_stale("exports/")
