"""The device that a config describes. Importing this loads qiskit."""

from __future__ import annotations

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from qunfold import device
from qunfold.core.errors import QunfoldError, import_extra, suggest
from qunfold.core.files import locate_input
from qunfold.io.responses import read_exact_readout
from qunfold.response.response import Response
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.config.dependencies import beside, digests, fingerprint
from qunfold.workflow.config.device_sections import IbmConfig, RelaxationConfig
from qunfold.workflow.folder.counts_log import CountsLog

# Keys that the first release did not have. Unless used, they stay out of a store's name.
_LATER_KEYS = ("twirl", "ibm")


def make_device(config: Config, base: Path, folder: Path, work: object) -> device.Device:
    """The config's device, which keeps its finished jobs under `folder`.

    `work` describes all that is to be run. Hardware drifts, so if any of it changes, none of the
    earlier counts are used: an old calibration must not correct a new measurement.
    """
    section = config.device
    assert section is not None
    readout_file = section.readout and beside(base, section.readout)
    stated = section.model_dump(exclude={key for key in _LATER_KEYS if not getattr(section, key)})
    identity: list[object] = [
        stated,
        digests({"": locate_input(readout_file)[0]}) if readout_file else None,
    ]
    if section.ibm:
        identity = [stated | {"ibm": [section.ibm.backend, section.ibm.local]}, work]
    store = CountsLog(folder / "counts" / f"{fingerprint(identity)[:16]}.jsonl")
    options: dict[str, Any] = section.model_dump(include={"symmetrize", "twirl"})
    options |= {"seed": config.seed, "store": store}
    if section.ibm:
        return device.Device(_ibm_sampler(section.ibm), **options)
    if section.backend:
        return device.Device(_fake_backend(section.backend), **options)
    if section.flips:
        ups = np.broadcast_to(section.flips.zero_to_one, len(section.qubits))
        downs = np.broadcast_to(section.flips.one_to_zero, len(section.qubits))
        matrices = [[[1 - up, down], [up, 1 - down]] for up, down in zip(ups, downs, strict=True)]
        readout = Response.from_qubits(matrices, qubits=section.qubits)
    else:
        readout = read_exact_readout(readout_file or "").select(section.qubits)
    noise = relaxation(section.relaxation) if section.relaxation else None
    return device.Simulator(readout, noise, **options)


def _fake_backend(name: str) -> object:
    provider = import_extra("qiskit_ibm_runtime.fake_provider", "ibm")
    known = [own for own in dir(provider) if own.startswith("Fake") and "Provider" not in own]
    if name not in known:
        raise QunfoldError(f"device: There is no backend {name!r}. {suggest(name, known)}")
    return getattr(provider, name)()


def _ibm_sampler(section: IbmConfig) -> object:
    """The runtime finds the saved account itself, so no token passes through here."""
    runtime = import_extra("qiskit_ibm_runtime", "ibm")
    how = {"channel": "local"} if section.local else {"name": section.account}
    try:
        with warnings.catch_warnings():
            # Its local mode builds every fake backend, and some of those warn of themselves.
            warnings.filterwarnings("ignore", "Properties of fake")
            backend = runtime.QiskitRuntimeService(**how).backend(section.backend)
    except Exception as error:  # accounts, the network and the service have errors of their own
        mend = (
            "Its backends have names such as fake_manila."
            if section.local
            else ("Check the name, and save an account with QiskitRuntimeService.save_account.")
        )
        raise QunfoldError(
            f"device.ibm: {section.backend!r} cannot be used: {error} {mend}"
        ) from None
    sampler = runtime.SamplerV2(mode=backend)
    if section.local:
        # Any seed will do: each job's is mixed with the config's.
        sampler.options.simulator.seed_simulator = 0
    return sampler


def announce(section: IbmConfig, circuits: int, shots: int) -> None:
    """Say what is about to be submitted, and refuse more than the config allows."""
    where = f"{section.backend}" + ", in the runtime's local mode" * section.local
    work = f"{circuits:,} circuits with {shots:,} shots in all"
    if section.most_shots is not None and shots > section.most_shots:
        raise QunfoldError(
            f"device.ibm: This run would submit {work} to {where}, and `most_shots` allows "
            f"{section.most_shots:,}. Nothing was submitted."
        )
    print(f"Submitting {work} to {where}, less any that are stored.", file=sys.stderr, flush=True)


def relaxation(section: RelaxationConfig) -> device.Relaxation:
    """The times of a section."""
    return device.Relaxation(**section.model_dump(include=set(RelaxationConfig.model_fields)))
