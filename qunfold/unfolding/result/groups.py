"""Sources of uncertainty, added up in groups for tables and figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING

import numpy as np

from qunfold.core.errors import QunfoldError, check_name, suggest
from qunfold.uncertainty.reported_bins import Uncertainty

if TYPE_CHECKING:
    from qunfold.unfolding.result.result import Result

Groups = Mapping[str, str | Sequence[str]]


def group_of_each(
    sources: Sequence[str], groups: Groups, *, may_miss: bool = False
) -> dict[str, str]:
    """For each source the group that it is in, or its own name."""
    found: dict[str, str] = {}
    for group, patterns in groups.items():
        check_name(group)
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            members = [
                source_name
                for source_name in sources
                if source_name == pattern or fnmatchcase(source_name, pattern)
            ]
            if not members and not may_miss:
                raise QunfoldError(
                    f"The group {group!r}: no source matches {pattern!r}. "
                    + suggest(pattern, sources)
                )
            for source in members:
                if found.setdefault(source, group) != group:
                    raise QunfoldError(
                        f"The source {source!r} is in the groups {found[source]!r} and {group!r}, "
                        "and would count twice. Keep it in one."
                    )
    for name in set(groups) & set(sources) - set(found):
        raise QunfoldError(f"The group {name!r} is named like a source outside it. Rename it.")
    return {source: found.get(source, source) for source in sources}


def grouped(result: Result, group_of: Mapping[str, str]) -> Result:
    """The same result, with each group as one source."""
    members: dict[str, list[Uncertainty]] = {}
    for source, uncertainty in result._budget.items():
        members.setdefault(group_of[source], []).append(uncertainty)
    budget = {
        name: parts[0] if len(parts) == 1 else _added(parts) for name, parts in members.items()
    }
    # Smearing a prediction takes the non-closure out of the total, and needs it on its own.
    is_apart = budget.get("nonclosure") is result._budget.get("nonclosure")
    return replace(
        result, _budget=budget, _find_smearing=result._find_smearing if is_apart else None
    )


def _added(parts: list[Uncertainty]) -> Uncertainty:
    with_total = [part.with_total for part in parts if part.with_total is not None]
    return Uncertainty(
        np.sum([part.variances for part in parts], axis=0),
        np.sum([part.covariance for part in parts], axis=0),
        with_total=np.sum(with_total, axis=0) if with_total else None,
        is_group=True,
    )
