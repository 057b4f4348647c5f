"""Numbers written to the precision of their errors."""

import math
from collections.abc import Iterable

# Beyond these powers of ten, a number is written with an exponent.
_PLAIN = range(-7, 7)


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
    pairs = [own.split(" ± ") for own in map(with_error, values, errors)]
    left, right = (max((len(pair[side]) for pair in pairs), default=0) for side in (0, 1))
    return [f"{value:>{left}} ± {error:<{right}}" for value, error in pairs]
