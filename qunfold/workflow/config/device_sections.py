"""The config's sections that describe a device and its gate noise."""

from typing import Annotated, Self

from pydantic import model_validator

from qunfold.core.errors import QunfoldError
from qunfold.workflow.config.fields import (
    Among,
    Chances,
    Count,
    NonNegative,
    Positive,
    Qubits,
    Section,
)


class RelaxationConfig(Section):
    """Thermal relaxation during gates."""

    t1_us: Positive = 55.0
    """T1 in microseconds."""
    t2_us: Positive = 14.0
    """T2 in microseconds."""
    gate_ns: NonNegative = 71.1
    """The length of a one-qubit gate in nanoseconds."""
    two_qubit_gate_ns: NonNegative = 300.0
    """That of a two-qubit gate."""


class Flips(Section):
    """Independent flips: one rate for all qubits, or one for each."""

    zero_to_one: Chances
    """P(1|0)."""
    one_to_zero: Chances
    """P(0|1)."""


class DeviceConfig(Section):
    """A simulated device, from exactly one of flips, readout and backend."""

    qubits: Qubits
    """The qubits to use: a list, or how many."""
    flips: Flips | None = None
    """Aer, with independent readout errors."""
    readout: str | None = None
    """Aer, with the readout of this response file, correlations included."""
    backend: str | None = None
    """A fake backend of qiskit-ibm-runtime, such as FakeJohannesburgV2."""
    relaxation: RelaxationConfig | None = None
    """Gate noise in Aer."""
    symmetrize: bool = False
    """Take half the shots with X gates before measurement."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        self.one_of("flips", "readout", "backend")
        self.only_with("flips readout", "relaxation")
        rates = [] if self.flips is None else [self.flips.zero_to_one, self.flips.one_to_zero]
        if any(len(each) not in (1, len(self.qubits)) for each in rates):
            raise QunfoldError(
                f"Give one flip rate for all qubits, or one for each of the {len(self.qubits)}."
            )
        return self


class GateNoiseConfig(RelaxationConfig):
    """The uncertainty from the calibration's X gates; the times above are those added."""

    method: Annotated[str, Among("relaxation", "extrapolation")] = "relaxation"
    """The shift under added relaxation, or to zero noise from a second calibration."""
    repeats: Count = 3
    """For extrapolation: the odd number of X gates in the second calibration."""
