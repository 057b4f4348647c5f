"""What a run found, read back from its two files, for the terminal and the report."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import starmap
from pathlib import Path

import numpy as np

from qunfold.core.arrays import Array, divide, root
from qunfold.core.chi_square import Chi2
from qunfold.core.errors import QunfoldError, collecting_warnings, located
from qunfold.core.files import digest
from qunfold.core.histogram import Histogram
from qunfold.io.parsers.root_objects import open_root
from qunfold.io.root_files.layout import Meta, binning_from
from qunfold.io.root_files.results import result_from, results_meta, scan_from, series_from
from qunfold.readout import bits
from qunfold.readout.counts import Counts
from qunfold.readout.sectors import given_inside, to_allowed
from qunfold.response.measured import Measured, on_bins, on_strings
from qunfold.uncertainty.reported_bins import ReportedBins, Uncertainty
from qunfold.uncertainty.strength.criterion import NOT_SOURCES, Scan
from qunfold.unfolding.diagnostics.diagnose import Checks
from qunfold.unfolding.expectations.values import Expectations
from qunfold.unfolding.marginals import counts_of_qubits
from qunfold.unfolding.result.groups import group_of_each, grouped
from qunfold.unfolding.result.result import Result
from qunfold.unfolding.review.verdicts import Check
from qunfold.unfolding.universality import Universality, universality
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.folder.inputs_file import Inputs
from qunfold.workflow.stages.exports import titled
from qunfold.workflow.stages.unfold import band_covariance, derived, reported


@dataclass(frozen=True)
class CurveTests:
    """What is None could not be tested; `folded` may give the reason instead."""

    unfolded: Chi2 | None
    smeared: Chi2 | None
    folded: Chi2 | str | None
    warnings: list[str]


def curve_tests(result: Result, curve: Measured, spread: Array | None, stored: Meta) -> CurveTests:
    """`stored` is the folded test. A file of the first release has neither it nor a resolution."""
    can_smear = bool(result.covariances and result._find_smearing)
    with collecting_warnings() as doubts:
        unfolded = result.chi2(curve, spread) if result.covariances else None
        smeared = result.chi2(curve, spread, smeared=True) if can_smear else None
    folded = Chi2(stored["chi2"], stored["ndf"]) if "chi2" in stored else stored.get("refusal")
    return CurveTests(unfolded, smeared, folded, [*doubts, *stored.get("warnings", ())])


@dataclass(frozen=True)
class Findings:
    """The inputs and results of one run."""

    config: Config
    inputs: Inputs
    results: dict[str, Result]
    meta: Meta
    # What the names of a further spectrum's results start with.
    prefix: str = ""
    series: Expectations | None = None

    @classmethod
    def read(cls, config: Config, folder: Path) -> Findings:
        """From inputs.root and unfolded.root."""
        inputs, path = Inputs.read(folder / "inputs.root"), folder / "unfolded.root"
        if not path.is_file():
            raise QunfoldError(f"There is no {path} yet. Run the unfold stage first.")
        with located(path), open_root(path) as file:
            meta = results_meta(file)
            if (
                meta.get("inputs_digest") != digest(folder / "inputs.root")
                or meta["blind"] != config.blind
            ):
                raise QunfoldError(
                    "It was made from other inputs, or with another `blind`. Run the unfold "
                    "stage again."
                )
            results = {
                name: result_from(file, described) for name, described in meta["unfoldings"].items()
            }
            series = series_from(file, meta["series"]) if "series" in meta else None
        # All but the look is taken from the config that made the results.
        made_with = Config.model_validate(meta["config_given"])
        spectra = {
            name: section.model_copy(update={"plots": config.more_spectra.get(name, section).plots})
            for name, section in made_with.more_spectra.items()
        }
        look = {"plots": config.plots, "title": config.title, "groups": config.groups}
        return cls(
            made_with.model_copy(update=look | {"more_spectra": spectra}),
            inputs,
            results,
            meta,
            series=series,
        )

    @cached_property
    def spectra(self) -> list[Findings]:
        """Those of each spectrum on its own, the first being these."""
        parts = [self]
        for name in self.config.more_spectra:
            meta, prefix = self.meta["spectra"][name], self.config.prefix(name)
            results = {key: self.results[prefix + key] for key in meta["results"]}
            inputs = self.inputs.part(self.config, name)
            parts.append(
                Findings(self.config.part(name), inputs, results, self.meta | meta, prefix)
            )
        return parts

    def shown(self, name: str) -> Result:
        """A result as tables and figures have it: with the config's titles and groups."""
        result = titled(self.config, self.results[name])
        with located("groups"):
            groups = group_of_each(list(result.variances), self.config.groups, may_miss=True)
        return grouped(result, groups)

    def shown_scan(self, found: Scan) -> Scan:
        """The same for the curves of a scan."""
        sources = [name for name in found.curves if name not in (*NOT_SOURCES, "total")]
        group_of, squares = (
            group_of_each(sources, self.config.groups, may_miss=True),
            dict[str, Array](),
        )
        for name, group in group_of.items():
            squares[group] = squares.get(group, 0.0) + found.curves[name] ** 2
        others = {name: curve for name, curve in found.curves.items() if name not in group_of}
        return replace(
            found, curves={name: root(square) for name, square in squares.items()} | others
        )

    def ratio_curves(self, name: str, ratio: str) -> dict[str, Array]:
        """The truth and the predictions that both spectra of a ratio have, divided."""
        parts, flat = dict(zip(self.config.spectra, self.spectra, strict=True)), []
        for part in (parts[spectrum] for spectrum in self.config.ratios[ratio]):
            bins, curves = part.results[name]._bins, part.curves(name)
            flat.append(
                {key: bins.contents(curve, f"The curve {key!r}") for key, curve in curves.items()}
            )
        return {
            key: divide(curve, flat[1][key]) for key, curve in flat[0].items() if key in flat[1]
        }

    @property
    def unfoldings(self) -> dict[str, Result]:
        """The results without what was derived from them."""
        return {
            u.title: self.results[u.title]
            for u in self.config.unfoldings
            if u.title in self.results
        }

    @property
    def measurements(self) -> dict[str, Result]:
        """The same, followed by the results of further measurements."""
        names = [
            f"{name}_{key}" for name in self.unfoldings for key in self.config.more_measurements
        ]
        return self.unfoldings | {name: self.results[name] for name in names}

    @cached_property
    def scans(self) -> dict[str, Scan]:
        """Every scan, blind or not."""
        scans = {name: result._scan for name, result in self.unfoldings.items()}
        found = {name: scan for name, scan in scans.items() if scan}
        return found | {
            name: scan_from(described) for name, described in self.meta["scans"].items()
        }

    @cached_property
    def reviews(self) -> dict[str, list[Check]]:
        """By unfolding, the checks of its review."""

        def check(name: str, stored: Meta) -> Check:
            curves = {key: np.array(curve) for key, curve in stored["curves"].items()}
            binning = binning_from(stored["binning"]).with_titles(self.config.plots.axis_titles)
            return Check(name, stored["passed"], stored["verdict"], curves, binning)

        stored = self.meta.get("reviews", {})
        return {name: list(starmap(check, checks.items())) for name, checks in stored.items()}

    @cached_property
    def universality(self) -> Universality | None:
        """The test of the calibration, if it was asked for."""
        return (
            universality(self.inputs.response("calibration")) if self.config.universality else None
        )

    @cached_property
    def tests(self) -> dict[tuple[str, str], CurveTests]:
        """By unfolding and curve."""
        folded, tests = self.meta.get("folded_tests", {}), {}
        sections = self.inputs.curve_sections(self.config)
        for name in self.unfoldings:
            for key, section in sections.items():
                shown = f"{name}_shape" if section.shape_only else name
                if (made := self._curve(name, shown, key)) is not None:
                    curve, stored = self.at_shots_of(shown, _as_curve(made)), folded.get(name, {})
                    spread = made.covariances["tested"] if section.band else None
                    tests[shown, key] = curve_tests(
                        self.results[shown], curve, spread, stored.get(key, {})
                    )
        return tests

    @property
    def warnings(self) -> list[str]:
        """Each warning once, with the unfoldings or the tests that gave it."""
        sources: dict[str, list[str]] = {}
        for part in self.spectra:
            for name, item in (part.scans | part.measurements).items():
                for warning in item.warnings:
                    sources.setdefault(warning, []).append(part.prefix + name)
        # A folded test repeats the doubts about the inputs.
        known = set(sources)
        for part in self.spectra:
            for (name, key), test in part.tests.items():
                for warning in (
                    doubt for doubt in dict.fromkeys(test.warnings) if doubt not in known
                ):
                    sources.setdefault(warning, []).append(f"{part.prefix}{name} against {key}")
        for part in self.spectra:
            for name, checks in part.reviews.items():
                for check in (check for check in checks if check.passed is False):
                    text = (
                        f"The review's check of {check.name.replace('_', ' ')} fails. "
                        f"{check.verdict}"
                    )
                    sources.setdefault(text, []).append(part.prefix + name)
        return [
            *(note for note in self.meta["notes"] if note not in sources),
            *(f"{', '.join(names)}: {text}" for text, names in sources.items()),
        ]

    def in_bins_of(self, name: str, measured: Measured) -> Measured:
        """A histogram of all measured qubits, summed as the named unfolding is."""
        kept = next(u.marginal for u in self.config.unfoldings if u.title == name)
        if not kept:
            return measured
        return counts_of_qubits(measured, self.inputs.response(), kept)

    def curves(self, name: str, shown: str | None = None) -> dict[str, Measured]:
        """The truth and the predictions, in the units of an unfolding or of what is `shown`.

        Each is taken as a result without errors, and goes through the steps that the results did.
        """
        made = {key: self._curve(name, shown or name, key) for key in self._given_curves}
        return {key: _as_curve(result) for key, result in made.items() if result is not None}

    @cached_property
    def _given_curves(self) -> dict[str, Measured]:
        return self.inputs.curves(self.config, with_shapes=True)

    def _curve(self, name: str, shown: str, key: str) -> Result | None:
        """One of them, whose sources are its band as it is drawn and as it is tested."""
        section = next(section for section in self.config.unfoldings if section.title == name)
        curve, stated = self._given_curves[key], self.inputs.curve_sections(self.config)[key]
        is_shape = "normalised" in self.results[shown]._quantity
        # An empty prediction has no shape.
        if (stated.shape_only and not is_shape) or (is_shape and not curve.values.any()):
            return None
        with located(f"The curve {key!r}"):
            bare, budget = self._as_result(name, curve), {}
            if (
                isinstance(curve, Histogram)
                and curve.band is not None
                and curve.band[0].size == len(bare.values)
            ):
                sides = curve.band.reshape(2, -1, order="F") * bare.values * [[-1], [1]]
                budget["band"] = bare._bins.of_sides(sides, 2)
            if (spread := band_covariance(curve, stated.band, bare._binning)) is not None:
                budget["tested"] = Uncertainty.of_covariance(spread)
            bare = reported(section, replace(bare, _budget=budget))
            return bare if shown == name else derived(self.config, name, bare)[shown]

    def _as_result(self, name: str, curve: Measured) -> Result:
        """On the true bins; or on its own strings, inside the sector and summed to the marginal."""
        response, like = self.inputs.response(), self.results[name]
        if like._binning.width is None:
            binning = response._true if response._true.has_edges else like._binning
            values, bins = on_bins(curve, binning, "It").values, ReportedBins(binning)
        else:
            counts = on_strings(curve, response._readout.width, "It")
            if (allowed := to_allowed(self.config.built_sector, counts.width)) is not None:
                inside = given_inside(counts.counts, allowed.holds(counts.bits))
                counts = replace(counts, counts=inside) if inside.any() else counts
            summed = self.in_bins_of(name, Counts.of_bits(counts))
            counts = on_strings(summed, like._binning.width, "It")
            values, bins = counts.counts, ReportedBins(like._binning, counts.bits, np.arange(0))
        return Result(values.copy(), like.method, (), bins, {}, Checks(), None, like._seed)

    def at_shots_of(self, name: str, curve: Measured) -> Measured:
        """Of bit strings only the shape is predicted, and it may come as probabilities."""
        result = self.results[name]
        width = result._binning.width
        if width is None:
            return curve
        counts = on_strings(curve, width, "The prediction")
        scaled = counts.counts * result.values.sum() / counts.counts.sum()
        return Counts.of_bits(replace(counts, counts=scaled))


def _as_curve(result: Result) -> Measured:
    if result._bins.strings is None:
        made = Histogram.of_array(result.values)
        if "band" not in result.variances:
            return made
        return replace(made, band=np.abs(divide(np.array(result.shifts["band"]), result.values)))
    return Counts.of_bits(bits.BitCounts(result._bins.strings, result.values))
