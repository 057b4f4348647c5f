"""The names of the sources of uncertainty."""

from collections import Counter

from qunfold.core.errors import QunfoldError

# Those that `uncertainties` can ask for. Backgrounds and variations come with any of them.
SELECTABLE = ("stat", "response", "nonclosure")
RESERVED = (*SELECTABLE, "fakes", "luminosity", "total", "coverage")


def check_source_names(backgrounds: list[str], variations: list[str]) -> None:
    """Refuse names that would give two sources of one name."""
    of_backgrounds = [f"{name}_{part}" for name in backgrounds for part in ("stat", "norm")]
    for names in (backgrounds, [*RESERVED, *variations, *of_backgrounds]):
        twice = next((name for name, count in Counter(names).items() if count > 1), None)
        if twice is not None:
            cause = "is one of qunfold's own" if twice in RESERVED else "stands twice"
            raise QunfoldError(f"The name {twice!r} {cause}. Give each source its own name.")
