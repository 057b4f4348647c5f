"""The config's sections that describe a device and its gate noise."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from qunfold.core.errors import QunfoldError
from qunfold.workflow.config.fields import (
    Among,
    Chances,
    Count,
    NonNegative,
    Positive,
    Qubits,
    Section,
    problem_at,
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


class IbmConfig(Section):
    """One of IBM's computers, through the account that qiskit-ibm-runtime has saved."""

    backend: str
    """Its name, such as ibm_fez."""
    account: str | None = None
    """The name under which the account was saved. Default: the default account."""
    local: bool = False
    """Rehearse in the runtime's local mode, on a backend such as fake_manila."""
    most_shots: Count | None = None
    """Submit nothing if the whole run needs more shots than this."""

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, data: object) -> object:
        if isinstance(data, dict) and any("token" in str(key).lower() for key in data):
            raise QunfoldError(
                "A config is copied into its results, so it takes no token. Save the account "
                "with QiskitRuntimeService.save_account."
            )
        return {"backend": data} if isinstance(data, str) else data


class DeviceConfig(Section):
    """Where circuits are run, from exactly one of flips, readout, backend and ibm."""

    qubits: Qubits
    """The qubits to use: a list, or how many."""
    flips: Flips | None = None
    """Aer, with independent readout errors."""
    readout: str | None = None
    """Aer, with the readout of this response file, correlations included."""
    backend: str | None = None
    """A fake backend of qiskit-ibm-runtime, such as FakeJohannesburgV2."""
    ibm: IbmConfig | None = None
    """Real hardware. A name alone is its backend."""
    relaxation: RelaxationConfig | None = None
    """Gate noise in Aer."""
    symmetrize: bool = False
    """Take half the shots with X gates before measurement."""
    twirl: Annotated[Count, Field(ge=2, le=2**16)] | bool = False
    """Share the shots among this many random masks of X gates; true is 64."""
    optimization_level: Annotated[int, Field(ge=0, le=3)] | None = None
    """qiskit's, for backend and ibm. By default circuits are only laid out and translated."""

    @property
    def described(self) -> str:
        """For the report."""
        return self.ibm.backend if self.ibm and not self.ibm.local else "a simulated device"

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        self.one_of("flips", "readout", "backend", "ibm")
        if self.twirl and self.symmetrize:
            raise problem_at("symmetrize", "A twirl symmetrises too. Leave this out.")
        self.only_with("flips readout", "relaxation")
        self.only_with("backend ibm", "optimization_level")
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
