"""The settings in which to measure observables that hold X and Y."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from qunfold.readout.observables import Term, Terms

# For each letter, the basis that it is measured in, and the letter that it becomes there.
_ROTATED = {
    letter: (basis, diagonal)
    for basis, letters in {"Z": "Z01", "X": "X+-", "Y": "Yrl"}.items()
    for letter, diagonal in zip(letters, "Z01", strict=True)
}
ALL_LETTERS = "I" + "".join(_ROTATED)


@dataclass
class Setting:
    """One circuit's worth of terms, which commute qubit by qubit.

    Attributes:
        bases: the basis of each bit that matters.
        terms: by the number of an observable, its terms as they are after the rotations.
    """

    bases: dict[int, str] = field(default_factory=dict)
    terms: dict[int, list[Term]] = field(default_factory=dict)

    @property
    def rotations(self) -> tuple[tuple[int, str], ...]:
        """The bits that are measured in X or Y, with that letter."""
        return tuple(sorted(own for own in self.bases.items() if own[1] != "Z"))


def settings_for(observables: Sequence[Terms]) -> list[Setting]:
    """Few settings that measure every term once. The longest terms are placed first."""
    settings: list[Setting] = []
    listed = [(number, term) for number, terms in enumerate(observables) for term in terms]
    for number, (coefficient, letters) in sorted(listed, key=lambda own: -len(own[1].letters)):
        bases = {bit: _ROTATED[letter][0] for bit, letter in letters}
        fitting = (
            s for s in settings if all(s.bases.get(b, own) == own for b, own in bases.items())
        )
        setting = next(fitting, None)
        if setting is None:
            settings.append(setting := Setting())
        setting.bases |= bases
        diagonal = tuple((bit, _ROTATED[letter][1]) for bit, letter in letters)
        setting.terms.setdefault(number, []).append(Term(coefficient, diagonal))
    return settings
