"""The flip rates that IBM publishes: its table of calibrations, and a backend's properties."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qunfold.core.errors import Doubt, QunfoldError
from qunfold.io.columns import plain_name
from qunfold.io.entry import Content, Entry
from qunfold.io.parsers.cells import named_columns
from qunfold.io.parsers.json_tree import Node, lowered
from qunfold.readout.model import Readout
from qunfold.response.qubit_product import ProductModel
from qunfold.response.response import Response

_UP, _DOWN = "probmeas1prep0", "probmeas0prep1"
_SYMMETRIC = Doubt(
    "symmetric_rates",
    "The backend's Target has only the mean of each qubit's two flip rates, which is taken for "
    "both. That is right for twirled shots. For others, calibrate the qubits.",
)
_WITHOUT_SHOTS = Doubt(
    "response_without_statistics",
    "Published rates do not give their shots, so their statistics are unknown and are left "
    "out. They also drift within hours; a calibration in the same job is better.",
)

METADATA = (
    "backendname backendversion lastupdatedate gates general generalqlists date unit t1* t2* "
    "frequency* anharmonicity* readout* *error* *gatetime* *gatelength* operational"
)


def recognises(entry: Entry) -> bool:
    """By the names of the two rates, or by a list of named values for each qubit."""
    if not entry.is_json:
        return not entry.key and _UP in plain_name(entry.text[:5000])
    qubits = lowered(entry.node).get("qubits")
    first = qubits[0] if isinstance(qubits, list) and qubits else None
    return isinstance(first, list) and bool(first) and "value" in lowered(first[0])


def read(entry: Entry) -> Content:
    """The response of each qubit that has both rates."""
    if entry.is_json:
        return of_properties(entry.node, entry.wanted.shots)
    wanted = "qubit", _UP, _DOWN
    table, header = named_columns(entry.text, wanted, plain_name)
    table = table.without_gaps(slice(1, None))
    entry.take_columns(header, [n for n, name in enumerate(header) if plain_name(name) in wanted])
    rates = {}
    for name, line, flips in zip(
        table.column(0), table.lines, table.numbers(slice(1, None)), strict=True
    ):
        number = re.fullmatch(r"[Qq]?(\d+)([.,]0+)?", name)
        if number is None or int(number[1]) in rates:
            raise QunfoldError(f"line {line}: {name!r} is not the number of a further qubit.")
        rates[int(number[1])] = flips[0], flips[1]
    return _response(rates, entry.wanted.shots)


def of_properties(properties: Node, shots: ArrayLike | None) -> Response:
    """From what `BackendProperties.to_dict` gives."""
    rates = {}
    for qubit, listed in enumerate(lowered(properties)["qubits"]):
        named = {plain_name(field["name"]): field["value"] for field in map(lowered, listed)}
        if named.get(_UP) is not None and named.get(_DOWN) is not None:
            rates[qubit] = named[_UP], named[_DOWN]
    return _response(rates, shots)


def of_backend(backend: Any, shots: ArrayLike | None) -> Response:
    """From a backend's properties or else from its Target, which has one rate for both flips."""
    properties = backend.properties() if hasattr(backend, "properties") else None
    if properties is not None:
        return of_properties(properties.to_dict(), shots)
    target = getattr(backend, "target", backend)
    measures = target["measure"].items() if "measure" in target.operation_names else ()
    errors = {on[0]: known.error for on, known in measures if on and known and known.error}
    if not errors:
        raise QunfoldError("The backend publishes no readout rates. Calibrate it.")
    response = _response({qubit: (error, error) for qubit, error in errors.items()}, shots)
    return response._with(notes=(_SYMMETRIC, *response._notes))


def with_instructions(response: Response, backend: Any, kinds: Mapping[int, str]) -> Response:
    """The same, where some qubits are read by a mid-circuit measurement, which has one rate."""
    target, factors = getattr(backend, "target", backend), list(response._readout.factors)
    for qubit, name in kinds.items():
        known = target[name].get((qubit,)) if name in target.operation_names else None
        if known is None or known.error is None or qubit not in response.qubits:
            raise QunfoldError(
                f"The backend publishes no rate of {name} on qubit {qubit}. Calibrate it."
            )
        place = response.qubits.index(qubit)
        factors[place] = replace(factors[place], matrix=np.abs(np.eye(2) - known.error))
    return response._with(model=ProductModel(Readout(factors))) if kinds else response


def _response(rates: Mapping[int, tuple[float, float]], shots: ArrayLike | None) -> Response:
    if not rates:
        raise QunfoldError(
            "No qubit has both prob_meas1_prep0 and prob_meas0_prep1, and their mean alone would "
            "give a wrong correction. Calibrate the qubits."
        )
    qubits = sorted(rates)
    matrices = [[[1 - up, down], [up, 1 - down]] for up, down in map(rates.__getitem__, qubits)]
    return Response._of_device(matrices, shots, qubits, [_WITHOUT_SHOTS] * (shots is None))
