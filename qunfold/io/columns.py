"""What the names of a table's columns, or of a JSON object's lists, say that they hold."""

from __future__ import annotations

import re
from collections.abc import Sequence

from qunfold.core.errors import QunfoldError

_ROLES = {
    "prepared": "prepared prep true truth preparedstate input",
    "key": "state states bitstring bitstrings bits key outcome measured measuredstate label string",
    "value": "count counts value values content contents entries events n shots frequency data y",
    "error": "error errors err sigma uncertainty yerr",
    "variance": "variance variances var sumw2",
    "low": "low lo xlow xmin min lower lowedge loweredge binlow left from",
    "high": "high hi xhigh xmax max upper upedge highedge upperedge binhigh right to",
    "index": "bin index i binnumber",
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words.split()}
_ERROR = "errors?|errs?|unc|uncert|uncertainty|uncertainties|sigma|stat|statistical|std|stdd?ev|sd"
_RELATIVE = "rel|relative|frac|fractional"
_PERCENT = "pct|percent"
# What may stand beside the word for an error. Any other word, such as x, syst or up, changes it.
_OF_THE_VALUE = f"bin|tot|total|abs|absolute|standard|in|of|on|{_RELATIVE}|{_PERCENT}"
_BRACKETS = r"\[.*\]|\(.*\)"


def plain_name(name: str) -> str:
    """A name in lower case, with nothing but its letters and digits."""
    return re.sub("[^a-z0-9]", "", name.lower())


def _stem(name: str) -> str:
    return plain_name(re.sub(_BRACKETS, "", name))


def role_of(name: str) -> str | None:
    """The role that a name has by itself."""
    return _ROLE_OF.get(_stem(name))


def is_error_of(name: str, value: str) -> bool:
    """Whether a name such as "Stat. error", "rate_err" or "dy" is that of a column's error."""
    subject = "|".join(filter(None, [*_ROLES["value"].split(), _stem(value)]))
    word = f"(?:{_ERROR}|{_OF_THE_VALUE}|{subject})"
    whole = f"{word}{{0,3}}(?:{_ERROR}){word}{{0,3}}|(?:d|e|delta)(?:{subject})|(?:{subject})e"
    return re.fullmatch(whole, _stem(name.replace("Δ", "d").replace("σ", "sigma"))) is not None


def named_roles(header: Sequence[str]) -> dict[str, int]:
    """The place of each role that a name has by itself."""
    roles: dict[str, int] = {}
    for place, name in enumerate(header):
        role = role_of(name)
        if role in roles:
            raise QunfoldError(
                f"The columns {header[roles[role]]!r} and {name!r} both hold the {role}. Keep one."
            )
        if role:
            roles[role] = place
    return roles


def with_error(header: Sequence[str], roles: dict[str, int]) -> dict[str, int]:
    """The roles with a column of errors by any other name. Of several, that of the statistics."""
    if not header or roles.keys() & {"error", "variance"}:
        return roles
    free = (place for place in range(len(header)) if place not in roles.values())
    found = [place for place in free if is_error_of(header[place], header[roles["value"]])]
    found = [place for place in found if "stat" in header[place].lower()] or found
    return roles | {"error": found[0]} if len(found) == 1 else roles


def unit_of(name: str) -> str:
    """What stands in brackets."""
    return " ".join(found[1:-1].strip() for found in re.findall(_BRACKETS, name))


def is_plain_error(error: str, value: str) -> bool:
    """Whether nothing in a name says that it is other than one sigma, in the value's units."""
    known = rf"68(\.\d+)? ?%( ?c\.?l\.?)?|1 ?(sigma|σ)|%|{_ERROR}|{_OF_THE_VALUE}|[\s.,]"
    unit = unit_of(error)
    is_own = unit == unit_of(value) or re.fullmatch(f"({known})*", unit.lower())
    return bool(is_own) and not re.search("[²^/]", re.sub(_BRACKETS, "", error))


def relative_scale(error: str, value: str) -> float | None:
    """The share of the value that an error of 1 stands for; None if the error is absolute."""
    words = re.sub(r"[\d.]+ ?%", "", error.lower().replace(value.lower(), ""))
    if re.search(f"%|{_PERCENT}", words) and not re.search(f"%|{_PERCENT}", value.lower()):
        return 0.01
    return 1.0 if re.search(_RELATIVE, words) else None
