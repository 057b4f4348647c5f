"""Under which keys inputs.root has the counts of a series: one for each step and basis."""

from collections.abc import Sequence

from qunfold.core.errors import QunfoldError
from qunfold.readout.bases import Setting, settings_for
from qunfold.workflow.config.analysis import Config
from qunfold.workflow.config.dependencies import fingerprint
from qunfold.workflow.config.series_sections import observables_at


def series_key(group: str, step: int, rotations: Sequence[tuple[int, str]]) -> str:
    """`group` is "series" for what was read, and "ideal" for what a perfect device would read."""
    return f"{group}/step_{step}/{f'rotated_{fingerprint(rotations)[:12]}' if rotations else 'Z'}"


def series_settings(config: Config, width: int) -> list[Setting]:
    """The bases in which each step is measured."""
    assert config.series is not None
    each = observables_at(config.observables, width)
    settings = settings_for([terms for own in each for terms in own.terms])
    if any(own.rotations for own in settings) and (config.sector or config.series.measurements):
        cause = "a sector cannot be told" if config.sector else "counts from files cannot be taken"
        raise QunfoldError(
            f"observables: X and Y need a basis of their own, in which {cause}. Use I, Z, 0 and 1."
        )
    return settings
