"""Cutting a font down to a PDF's glyphs once, for all the figures that have those glyphs.

That is a fifth of the time of a figure, and matplotlib has no public way to share it.
"""

import io
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache
from typing import Any

import matplotlib as mpl
from matplotlib.backends import backend_pdf

# The versions whose private function is known. Any other draws the same figures more slowly.
_KNOWN_VERSIONS = ((3, 10), (3, 11))


@lru_cache(maxsize=64)
def _subset(cut: Any, font: Any, glyphs: str | frozenset[int]) -> Any:
    """What `cut` gives, read back from memory so that no file stays open."""
    with cut(font, glyphs) as subset:
        # From 3.11 on, the font comes in a tuple with its numbering of the glyphs.
        own = getattr(subset, "font", subset)
        own.save(saved := io.BytesIO(), reorderTables=False)
    kept = type(own)(saved, recalcBBoxes=False, recalcTimestamp=False)
    return kept if own is subset else subset._replace(font=kept)


@contextmanager
def sharing_font_subsets() -> Iterator[None]:
    """Within this, a PDF takes over the subsets of earlier ones."""
    if mpl.__version_info__[:2] not in _KNOWN_VERSIONS:
        yield
        return
    helpers = vars(backend_pdf)["_backend_pdf_ps"]
    cut = helpers.get_glyphs_subset

    def shared(font: Any, glyphs: str | Iterable[int]) -> AbstractContextManager[Any]:
        # Until 3.11, they come as the characters of a string.
        key = "".join(sorted(glyphs)) if isinstance(glyphs, str) else frozenset(glyphs)
        return nullcontext(_subset(cut, font, key))

    helpers.get_glyphs_subset = shared
    try:
        yield
    finally:
        helpers.get_glyphs_subset = cut
