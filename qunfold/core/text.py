"""Text for readers: numbers rounded to their errors, ROOT users' axis titles, and names."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import TypeVar

# Beyond these powers of ten, a number is written with an exponent.
_PLAIN = range(-7, 7)

_SYMBOLS = (
    "alpha beta gamma delta epsilon varepsilon zeta eta theta vartheta iota kappa lambda mu nu xi "
    "pi rho sigma varsigma tau upsilon phi varphi chi psi omega Gamma Delta Theta Lambda Xi Pi "
    "Sigma Upsilon Phi Psi Omega pm mp times cdot circ approx sim propto equiv neq leq geq infty "
    "partial nabla perp parallel ell hbar dagger prime sum int prod sqrt frac bar hat tilde vec "
    "dot ddot rightarrow leftarrow leftrightarrow Rightarrow uparrow downarrow left right"
)
_COMMANDS = {name: rf"\{name} " for name in _SYMBOLS.split()} | {
    "it": r"\mathit",
    "bf": r"\mathbf",
    "LT": r"\langle ",
    "GT": r"\rangle ",
    "plus": "+",
    "minus": "-",
    "void": "",
    "splitline": "",
}
# ROOT needs no space after a command, as in #mub. A word such as #muons is left as it is.
_COMMAND = re.compile(
    r"#(?:font|color|scale|kern|lower)\[[^]]*\]"
    + f"|#({'|'.join(sorted(_COMMANDS, key=len, reverse=True))})(?![a-z]{{2}})"
)
_SCRIPT = re.compile(r"[_^]\{")

T = TypeVar("T")

STYLES = ("ROOT", "CMS", "ATLAS", "LHCb2", "ALICE", "DUNE", "plothist")


def rounded(value: float, error: float) -> str:
    """The value down to the second digit of the error; without an error, to six digits."""
    if not (math.isfinite(value) and 1e-12 * abs(value) < error < math.inf):
        return f"{round(value, 12) + 0.0 if abs(value) < 1e-12 else value:.6g}"
    last = math.floor(math.log10(float(f"{error:.2g}"))) - 1
    # Adding zero turns -0.0 into 0.0.
    kept = round(value, -last) + 0.0
    if last in _PLAIN:
        return f"{kept:.{max(-last, 0)}f}"
    return f"{kept:.{math.floor(math.log10(abs(kept)) + 1e-9) - last}e}" if kept else "0"


def with_error(value: float, error: float) -> str:
    """As in 1114 ± 39."""
    shown = error if error > 1e-12 * abs(value) else 0.0
    return f"{rounded(value, error)} ± {rounded(shown, shown)}"


def with_errors(values: Iterable[float], errors: Iterable[float]) -> list[str]:
    """A column of those, padded on both sides so that the signs stand in line."""
    pairs = [text.split(" ± ") for text in map(with_error, values, errors)]
    left, right = (max((len(pair[side]) for pair in pairs), default=0) for side in (0, 1))
    return [f"{value:>{left}} ± {error:<{right}}" for value, error in pairs]


def is_known_command(name: str) -> bool:
    """Whether this is one of LaTeX's symbols or fonts, which do nothing but print."""
    return name in (*_SYMBOLS.split(), "mathrm", "mathit", "mathbf", "langle", "rangle", "to", "ln")


def to_latex(title: str) -> str:
    """TLatex as text with mathematics between `$`. Any other title stays as it is."""
    if "$" in title or title.count("{") != title.count("}"):
        return title
    words, depth = [""], 0
    for letter in title:
        depth += (letter == "{") - (letter == "}")
        if letter == " " and not depth:
            words.append("")
        else:
            words[-1] += letter
    return " ".join(map(_as_mathematics, words))


def _as_mathematics(word: str) -> str:
    if not (_COMMAND.search(word) or _SCRIPT.search(word)):
        return word
    if word[0] + word[-1] in ("[]", "()") and word[0] not in word[1:]:
        return word[0] + _as_mathematics(word[1:-1]) + word[-1]
    made, start = "", 0
    for command in _COMMAND.finditer(word):
        made += _upright(word[start : command.start()]) + _COMMANDS.get(command[1], "")
        start = command.end()
    return "$" + re.sub(r" (?![A-Za-z])", "", made + _upright(word[start:])) + "$"


def _upright(text: str) -> str:
    """Words and units are upright, and single letters italic, also after the d of a derivative."""
    escaped = re.sub("[#%]", r"\\\g<0>", text).replace(" ", r"\;")
    return re.sub(r"(?!d[A-Za-z](?![A-Za-z]))[A-Za-z]{2,}", r"\\mathrm{\g<0>}", escaped)


def split_units(title: str) -> tuple[str, str]:
    """The quantity and its units, from "pT [GeV]" or "pT (GeV)"."""
    parts = re.fullmatch(r"(.*\S)\s*\[([^][]*[^][\d][^][]*)\]|(.*\S)\s+\(([^()]+)\)", title.strip())
    if parts is None or (parts[1] or parts[3]).count("$") % 2:
        return title, ""
    return parts[1] or parts[3], parts[2] or parts[4]


def with_distinct_names(ours: Mapping[str, T], predictions: Mapping[str, T]) -> dict[str, T]:
    """Both in one dict. A prediction whose name is taken is marked as a prediction."""
    joined = dict(ours)
    for name, prediction in predictions.items():
        distinct = name
        while distinct in joined or (distinct != name and distinct in predictions):
            distinct += " (prediction)"
        joined[distinct] = prediction
    return joined
