"""The paper's set-ups, each run once from its config, and what all studies do with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import rankdata

import qunfold as qu
from analysis.inputs import PROJECT, Array, as_counts
from qunfold import plot

INDEPENDENT = "stand-in: independent qubits, 3.2 % and 7.5 %"
SNAPSHOT = "stand-in: FakeJohannesburgV2 snapshot"
TRIDIAGONAL = "tridiagonal response"


@dataclass(frozen=True)
class Setup:
    """The inputs and results of one config."""

    results: dict[str, qu.Result]
    response: qu.Response
    truth: Any
    source: str

    @property
    def methods(self) -> dict[str, Any]:
        """The config's methods by name."""
        return {name: result.method for name, result in self.results.items()}

    def draw_typical(
        self, studies: dict[str, qu.Experiments], ax: Any, ratio_ax: Any = None
    ) -> None:
        """Draw the typical one of some pseudo-experiments, beside its own true counts."""
        index = typical([rms(done.residuals) for done in studies.values()])
        first = next(iter(studies.values()))
        measured, truth = first.measured[index], first.samples[index]
        results = {
            name: qu.unfold(
                as_counts(measured) if isinstance(self.truth, Mapping) else measured,
                self.response,
                done.method,
                uncertainties=(),
            )
            for name, done in studies.items()
        }
        plot.spectrum(results, measured=measured, truth=truth, ax=ax, ratio_ax=ratio_ax)
        label(ax, self.source)

    def spectrum(self, studies: dict[str, qu.Experiments], *, ratio: bool = False) -> Any:
        """A figure of that alone."""
        figure, axes = plot.figure(ratio=ratio, size=(10, 9.5))
        self.draw_typical(studies, *(axes if ratio else [axes]))
        return figure


@dataclass
class Paper:
    """Where outputs go, the user's calibration if there is one, and the findings so far."""

    folder: Path
    calibration: Path | None = None
    findings: list[list[object]] = field(default_factory=list)

    def run(self, config: str, name: str = "", **overrides: Any) -> Path:
        """Fill a config's inputs, and return their file."""
        qu.run(
            PROJECT / "configs" / "paper" / f"{config}.yaml",
            self.folder / (name or config),
            only="fill",
            overrides=overrides,
        )
        return self.folder / (name or config) / "inputs.root"

    def _setup(self, config: str, source: str) -> Setup:
        overrides = {}
        if self.calibration and source == INDEPENDENT:
            qubits = list(qu.read_response(self.calibration).qubits[:5])
            overrides, source = (
                {"device": {"qubits": qubits, "readout": str(self.calibration)}},
                f"readout of {self.calibration.name}",
            )
        inputs = self.run(config, **overrides)
        results = qu.run(
            PROJECT / "configs" / "paper" / f"{config}.yaml",
            inputs.parent,
            only="unfold",
            overrides=overrides,
        )
        return Setup(
            results,
            qu.read_response(inputs),
            qu.read_measured(f"{inputs}:truth"),
            source,
        )

    @cached_property
    def tridiagonal(self) -> Setup:
        """Study 1's."""
        return self._setup("tridiagonal", TRIDIAGONAL)

    @cached_property
    def tridiagonal_qubits(self) -> Setup:
        """Study 5's."""
        return self._setup("tridiagonal_qubits", f"4 qubits, {TRIDIAGONAL}")

    @cached_property
    def readout(self) -> Setup:
        """Study 6's."""
        return self._setup("readout", INDEPENDENT)

    @cached_property
    def w_state(self) -> Setup:
        """Study 11's."""
        return self._setup("w_state", INDEPENDENT)

    @cached_property
    def calibrations(self) -> dict[str, qu.Response]:
        """The user's; or independent qubits, and the snapshot's four rows."""
        if self.calibration:
            return {self.calibration.name: qu.read_response(self.calibration, model="full")}
        files = {INDEPENDENT: self.run("calibration", "independent")}
        for row in range(4):
            device = {"qubits": list(range(5 * row, 5 * row + 5)), "backend": "FakeJohannesburgV2"}
            files[f"{SNAPSHOT}, row {row + 1}"] = self.run(
                "calibration", f"row_{row + 1}", device=device
            )
        return {name: qu.read_response(f"{file}:calibration") for name, file in files.items()}

    def note(self, study: int, what: str, value: str) -> None:
        """Record a finding."""
        self.findings.append([study, what, value])


def label(ax: Any, source: str) -> None:
    """Say on the figure that it is simulated, and with what."""
    plot.label(
        ax,
        "Simulation"
        if "stand-in" in source or TRIDIAGONAL in source or "readout of" in source
        else "",
        right=source,
    )


def rms(differences: Array) -> Array:
    """The root mean square over bins."""
    return np.sqrt((differences**2).mean(axis=-1))


def typical(errors: list[Array]) -> int:
    """The experiment whose rank is nearest the median's in the method where it is farthest."""
    ranks = rankdata(errors, axis=1)
    return int(np.abs(ranks - ranks.mean()).max(axis=0).argmin())


def spread(samples: Any) -> str:
    """The median, and the range that holds 68 %."""
    low, middle, high = (
        f"{x:.0f}" if x >= 100 else f"{x:.3g}" for x in np.percentile(samples, [16, 50, 84])
    )
    return f"{middle} ({low} to {high})"


def shares(choices: Any) -> str:
    """The commonest choices."""
    values, counts = np.unique(choices, return_counts=True)
    return ", ".join(
        f"{values[i]:g} in {counts[i] / counts.sum():.0%}" for i in np.argsort(-counts)[:3]
    )
