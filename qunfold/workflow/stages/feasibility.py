"""What can be refused from the number of qubits alone, before any circuit is run."""

from collections.abc import Sequence

from qunfold.core import limits
from qunfold.core.errors import QunfoldError, located
from qunfold.methods import IBU, Invert
from qunfold.readout.calibration import to_calibration
from qunfold.readout.designs import calibration_states
from qunfold.readout.fitting import fit_readout
from qunfold.readout.observables import to_terms
from qunfold.readout.sectors import to_allowed
from qunfold.workflow.config.analysis import Config


def check_feasible(config: Config, read: Sequence[int], calibrated: Sequence[int]) -> None:
    """Refuse models, methods and observables that do not fit the qubits of the measured bits."""
    for section in config.calibrations:
        assert section.circuits is not None
        qubits = section.qubits or calibrated
        model = "full" if config.universality and section is config.response else section.model
        if config.device and config.device.twirl and section.circuits.design == "auto" and model:
            raise QunfoldError("response: A twirled calibration takes no model. Leave it out.")
        if model not in (None, "auto", "clusters", "per_qubit"):
            with located("response"):
                if model == "full":
                    limits.check_matrix_qubits(len(qubits), "A full model")
                # A faultless device shows whether the design prepares all that the model needs.
                states = calibration_states(len(qubits), section.circuits.design)
                faultless = to_calibration({state: {state: 2} for state in states}, qubits)
                fit_readout(faultless, model or "auto")
    for unfolding in config.unfoldings:
        method, width = unfolding.build(), len(unfolding.marginal or read)
        with located(f"The unfolding {unfolding.title!r}"):
            if not isinstance(method, IBU | Invert):
                limits.check_matrix_qubits(width, type(method).__name__)
            elif isinstance(method, Invert) or method.support == "all":
                limits.check_vector_qubits(width, repr(method))
    with located("sector"):
        to_allowed(config.built_sector, len(read))
    with located("expectations"):
        for observable in config.expectations:
            to_terms(observable, len(read))
