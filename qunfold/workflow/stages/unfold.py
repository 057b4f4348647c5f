"""The unfold stage: from inputs.root to unfolded.root and the exports."""

from __future__ import annotations

from concurrent.futures import Executor
from contextlib import nullcontext, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core.arrays import Array, root
from qunfold.core.binning import Binning, is_nested
from qunfold.core.errors import QunfoldError, collecting_warnings, listing, located, warn
from qunfold.core.files import digest
from qunfold.core.progress import step
from qunfold.io.events.expressions import Expression
from qunfold.io.root_files.layout import Meta, describe_binning
from qunfold.io.root_files.results import describe_scan, write_results
from qunfold.response.measured import Measured, on_bins
from qunfold.uncertainty.nonclosure_options import NonclosureLike
from qunfold.unfolding.comparison.compare import compare
from qunfold.unfolding.expectations.expectation import expectation
from qunfold.unfolding.marginals import marginal, whole_clusters
from qunfold.unfolding.pseudo_experiments import Experiments, binning_of, pseudo_experiments
from qunfold.unfolding.result.groups import group_of_each
from qunfold.unfolding.result.outside_sources import with_sources
from qunfold.unfolding.result.result import Result, join
from qunfold.unfolding.review.review import review
from qunfold.unfolding.unfold import scan, unfold, unfold_many
from qunfold.workflow.config.analysis import Config, NormalizeConfig
from qunfold.workflow.config.dependencies import digests, input_files, is_filled_from
from qunfold.workflow.config.input_sections import SourceConfig
from qunfold.workflow.config.unfolding_sections import UnfoldingConfig
from qunfold.workflow.folder.inputs_file import Inputs
from qunfold.workflow.folder.outputs import Outputs
from qunfold.workflow.stages.exports import export
from qunfold.workflow.stages.fill import circuit_as_read
from qunfold.workflow.stages.outside_sources import as_uncertainty, fits, parts_of
from qunfold.workflow.stages.series import series_of


class _Reweighting:
    """An expression as a function of the bin centres."""

    def __init__(self, text: str) -> None:
        self.expression = Expression(text)

    def __call__(self, *centres: Array) -> ArrayLike:
        named = dict(zip("xyz", centres, strict=False))
        if self.expression.branches - set(named):
            raise QunfoldError(f"A reweighting can use only the bin centres {listing(named)}.")
        return np.asarray(self.expression(named))


def _nonclosure(section: UnfoldingConfig, config: Config, inputs: Inputs) -> NonclosureLike:
    test = section.nonclosure
    if isinstance(test, str):
        return test
    if test.methods:
        return [other.build() for other in config.unfoldings if other.title in test.methods]
    if test.reweight:
        return _Reweighting(test.reweight)
    return inputs.named("test_truths", list(config.closure_truths))[section.title]


def _options(section: UnfoldingConfig, config: Config, inputs: Inputs) -> dict[str, Any]:
    """The keywords of `unfold` that do not depend on the data."""
    return {
        "uncertainties": section.uncertainties,
        "choose": section.choose,
        "target": section.target,
        "fakes": section.fakes,
        "propagation": section.propagation,
        "toys": section.toys,
        "strings": section.strings,
        "nonclosure": _nonclosure(section, config, inputs),
        "seed": config.seed,
        "sector": config.built_sector,
    }


def _data_options(config: Config, inputs: Inputs) -> dict[str, Any]:
    return {
        "backgrounds": inputs.backgrounds(config),
        "variations": inputs.variations(config),
        "measured_covariance": inputs.given_covariance(config),
    }


def reported(section: UnfoldingConfig, result: Result) -> Result:
    """A result on the bins that the config wants reported."""
    edges: Any = section.report_edges
    checks = result._checks
    with located("report_edges"):
        for axis, along in enumerate(edges if is_nested(edges) else [edges]):
            result = result if along is None else result.merge(along, axis, keep_flow=False)
    # The fold is on the measured bins, and holds for whichever true ones are reported.
    return result if result._checks is checks else replace(result, _checks=checks)


def _with_sources(
    section: UnfoldingConfig, config: Config, inputs: Inputs, result: Result
) -> Result:
    """As it is reported. A source may be on the bins that were unfolded, or on those reported."""
    if not result.variances:
        return reported(section, result)
    parts = {source.name: parts_of(source, inputs) for source in config.sources}

    def added(result: Result, sources: list[SourceConfig]) -> Result:
        found = {}
        for source in sources:
            with located(f"sources.{source.name}"):
                found[source.name] = as_uncertainty(source, parts[source.name], result, config)
        return with_sources(result, found) if found else result

    early = [source for source in config.sources if fits(parts[source.name], result)]
    late = [source for source in config.sources if not fits(parts[source.name], result)]
    return added(reported(section, added(result, early)), late)


def derived(config: Config, name: str, result: Result) -> dict[str, Result]:
    """A result, with the cross section and the shape that the config asks for."""
    results = {name: result}
    if config.cross_section:
        section = config.cross_section
        results[f"{name}_cross_section"] = result.cross_section(
            section.luminosity, section.luminosity_error
        )
    if config.normalize:
        how = NormalizeConfig() if config.normalize is True else config.normalize
        density = how.density and result._binning.has_edges
        results[f"{name}_shape"] = result.normalized(density, per=how.per)
    return results


def _experiments(
    section: UnfoldingConfig, config: Config, inputs: Inputs, executor: Executor | None
) -> Meta:
    """Bias, pulls and coverage, bin by bin; they say nothing of the data."""
    assert config.pseudo_experiments is not None
    options: dict[str, Any] = dict(_options(section, config, inputs))
    options["uncertainties"] = section.uncertainties or ["stat"]
    options["backgrounds"] = inputs.backgrounds(config)
    study = pseudo_experiments(
        inputs.measured("truth"),
        inputs.response(),
        section.build(),
        count=config.pseudo_experiments.count,
        vary_response="response" in section.uncertainties,
        executor=executor,
        **options,
    )
    assert isinstance(study, Experiments)
    pulls = np.ma.masked_invalid(study.pulls)
    return {
        "count": len(study.values),
        "binning": describe_binning(binning_of(study)),
        "truth": study.truth.tolist(),
        "bias": study.bias.tolist(),
        "spread": study.spread.tolist(),
        "coverage": study.coverage.tolist(),
        "pull_mean": pulls.mean(axis=0).filled(0.0).tolist(),
        "pull_width": pulls.std(axis=0).filled(0.0).tolist(),
    }


def _results(
    section: UnfoldingConfig, config: Config, inputs: Inputs, options: dict[str, Any]
) -> dict[str, Result]:
    """Those of one unfolding: of the data, derived from that, and of further measurements."""
    measured, response, method = inputs.measured(), inputs.response(), section.build()
    if section.marginal:
        stated = method if section.given("method") else None
        result = marginal(
            measured, response, section.marginal, stated if config.sector else method, **options
        )
    else:
        result = unfold(measured, response, method, **options)
    more = inputs.named("more_measurements", list(config.more_measurements))
    batch = unfold_many(more.values(), response, method, **options | {"measured_covariance": None})
    results = derived(config, section.title, _with_sources(section, config, inputs, result))
    for key, each in zip(more, batch, strict=True):
        results |= derived(
            config, f"{section.title}_{key}", _with_sources(section, config, inputs, each)
        )
    return results


def band_covariance(curve: Measured, kind: str | None, binning: Binning) -> Array | None:
    """That of a prediction's band or errors, if the config counts them."""
    if kind is None:
        return None
    errors = root(on_bins(curve, binning, "The prediction").variances)
    return np.outer(errors, errors) if kind == "correlated" else np.diag(errors**2)


def _review(
    section: UnfoldingConfig, config: Config, inputs: Inputs, options: dict[str, Any]
) -> Meta:
    with collecting_warnings():
        checks = review(
            inputs.measured(),
            inputs.response(),
            section.build(),
            predictions=inputs.curves(config),
            blind=config.blind,
            **options,
        )
    return {
        name: {
            "passed": check.passed,
            "verdict": check.verdict,
            "binning": describe_binning(check._binning),
        }
        | {"curves": {key: curve.tolist() for key, curve in check.curves.items()}}
        for name, check in checks.items()
    }


def _folded_tests(config: Config, inputs: Inputs, options: dict[str, Any]) -> Meta:
    """Each prediction against the data. One that cannot be folded gets the reason instead."""
    tests: Meta = {}
    sections = inputs.curve_sections(config)
    for name, curve in {} if config.sector else inputs.curves(config).items():
        try:
            with collecting_warnings() as doubts:
                spread = band_covariance(curve, sections[name].band, inputs.response()._true)
                test = compare(inputs.measured(), inputs.response(), curve, spread, **options)
            warn(doubts)
            tests[name] = asdict(test) | {"warnings": doubts}
        except QunfoldError as error:
            tests[name] = {"refusal": str(error)}
    return tests


def _blind_scan(section: UnfoldingConfig, inputs: Inputs, options: dict[str, Any]) -> Meta:
    measured, response = inputs.measured(), inputs.response()
    if section.marginal and not options["sector"]:
        measured, response = whole_clusters(measured, response, section.marginal)
    return describe_scan(scan(measured, response, section.build(), **options))


def _expectations(config: Config, inputs: Inputs) -> list[Meta]:
    more = inputs.named("more_measurements", list(config.more_measurements))
    options: dict[str, Any] = {"sector": config.built_sector}
    options["variations"] = inputs.variations(config) if config.expectations else ()
    with located("expectations"):
        return [
            {
                "observable": observable,
                **asdict(expectation(measured, inputs.response(), observable, **options)),
            }
            | ({} if name is None else {"measurement": name})
            for name, measured in [(None, inputs.measured()), *more.items()]
            for observable in config.expectations
        ]


def _notes(config: Config, inputs: Inputs, base: Path | None) -> list[str]:
    """The fill stage's warnings, and one if the config or its files have changed since."""
    notes, (stored, *others) = [n for m in inputs.metas for n in m.get("notes", [])], inputs.metas
    if base is not None and not others:
        # Files that are not here, as after inputs.root was copied, are not held against it.
        now, then = digests(input_files(config, base, must_exist=False)), stored.get("digests", {})
        has_changed = any(then.get(name, current) != current for name, current in now.items())
        if stored.get("circuit") and (config.series or config.measured.circuit in now):
            with suppress(QunfoldError):
                has_changed |= circuit_as_read(config, base) != stored["circuit"]
        if has_changed or not is_filled_from(config, stored["config"]):
            notes.append(
                "inputs.root was filled from other inputs than this config names. Run the fill "
                "stage to renew it."
            )
    return list(dict.fromkeys(notes))


def _of_spectrum(
    config: Config, inputs: Inputs, executor: Executor | None
) -> tuple[dict[str, Result], Meta]:
    """The results of every unfolding, and what the meta says of them."""
    results: dict[str, Result] = {}
    meta: Meta = {"scans": {}, "experiments": {}, "folded_tests": {}, "reviews": {}}
    tested = config.pseudo_experiments
    for section in [] if config.series else config.unfoldings:
        name = section.title
        with located(f"The unfolding {name!r}"):
            options = _options(section, config, inputs) | _data_options(config, inputs)
            options["executor"] = executor
            if not config.blind:
                results |= _results(section, config, inputs, options)
                meta["folded_tests"][name] = _folded_tests(config, inputs, options)
            elif section.build().parameter:
                meta["scans"][name] = _blind_scan(section, inputs, options)
            if config.review and section.uncertainties and not section.marginal:
                meta["reviews"][name] = _review(section, config, inputs, options)
            if tested and name in (tested.unfoldings or [name]) and not section.marginal:
                meta["experiments"][name] = _experiments(section, config, inputs, executor)
    return results, meta


def _add(found: dict[str, tuple[Config, Result]], config: Config, more: dict[str, Result]) -> None:
    for name in found.keys() & more.keys():
        raise QunfoldError(
            f"Two results would be named {name!r}. Rename a spectrum or an unfolding."
        )
    found |= {name: (config, result) for name, result in more.items()}


@step("Unfolding")
def unfold_stage(
    config: Config, outputs: Outputs, executor: Executor | None, base: Path | None
) -> None:
    """Write unfolded.root. A blind run writes the scans alone.

    With `base`, the folder of the config, inputs.root is checked against the files that it names.
    """
    outputs.check("unfolded.root")
    inputs = Inputs.read(outputs.folder / "inputs.root")
    notes = _notes(config, inputs, base)
    warn(notes)
    found: dict[str, tuple[Config, Result]] = {}
    meta: Meta = {"spectra": {}}
    for name in config.spectra:
        with located(f"The spectrum {name!r}") if config.more_spectra else nullcontext():
            results, described = _of_spectrum(
                config.part(name), inputs.part(config, name), executor
            )
        _add(found, config.part(name), {config.prefix(name) + key: r for key, r in results.items()})
        meta |= described if name == config.spectrum else {}
        meta["spectra"][name] = {"results": list(results)} | (
            described if name != config.spectrum else {}
        )
    results = {name: result for name, (_, result) in found.items()}
    _add(found, config, joint_results(config, inputs, results))
    results = {name: result for name, (_, result) in found.items()}
    with located("groups"):
        if sources := list(
            dict.fromkeys(key for result in results.values() for key in result.variances)
        ):
            group_of_each(sources, config.groups)
    with collecting_warnings() as of_expectations:
        is_wanted = config.expectations and not config.blind
        meta["expectations"] = _expectations(config, inputs) if is_wanted else []
    series, of_series = series_of(config, inputs) if config.series else (None, {})
    of_expectations += series.warnings if series else ()
    meta |= of_series
    meta |= {
        "config": config.model_dump(mode="json"),
        "config_given": config.model_dump(mode="json", exclude_unset=True),
        "seed": config.seed,
        "blind": config.blind,
        "digests": {
            key: value for part in inputs.metas for key, value in part.get("digests", {}).items()
        },
        "inputs_digest": digest(outputs.folder / "inputs.root"),
        "notes": list(dict.fromkeys(notes + of_expectations)),
    }
    with outputs.writing("unfolded.root") as scratch:
        write_results(scratch, results, meta, series)
    if config.blind:
        outputs.remove_stale("figures/", "report.html")
    export(config, found, series, outputs)


def _of_all_data(config: Config, inputs: Inputs) -> Array:
    """A spectrum of which the stored covariance knows nothing brings its own."""
    covariance = inputs.matrix("joint_covariance").copy()
    for name, block in inputs.blocks(config).items():
        if not covariance[block, block].any():
            covariance[block, block] = inputs.part(config, name).data_covariance()
    return np.asarray(covariance)


def joint_results(config: Config, inputs: Inputs, results: dict[str, Result]) -> dict[str, Result]:
    """For each unfolding that all spectra have."""
    made: dict[str, Result] = {}
    for title in (
        section.title
        for section in config.unfoldings
        if config.more_spectra and section.uncertainties
    ):
        for kind in ("", "_cross_section", "_shape"):
            keys = {name: config.prefix(name) + title + kind for name in config.spectra}
            if set(keys.values()) <= set(results):
                with located(f"{title}_joint{kind}"):
                    parts = {name: results[key] for name, key in keys.items()}
                    made[f"{title}_joint{kind}"] = join(parts, _of_all_data(config, inputs))
        for name, pair in config.ratios.items() if f"{title}_joint" in made else ():
            with located(f"ratios.{name}"):
                made[f"{title}_{name}"] = made[f"{title}_joint"].ratio(*pair)
    return made
