"""All fixed cases by name, as whole experiments."""

from functools import cache

from analysis.validation.chains import Chain, chains
from analysis.validation.spectra import Spectrum, spectra
from analysis.validation.states import State, states


@cache
def all_cases() -> dict[str, Spectrum | State | Chain]:
    """Spectra, states of a few qubits, and chains of many."""
    return {case.name: case for case in [*spectra(), *states(), *chains()]}
