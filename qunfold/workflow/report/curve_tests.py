"""The three tests of a truth or a prediction."""

from dataclasses import dataclass

from qunfold.core.chi_square import Chi2
from qunfold.core.errors import collecting_warnings
from qunfold.io.stored.meta import Meta
from qunfold.measured import Measured
from qunfold.result.result import Result


@dataclass(frozen=True)
class CurveTests:
    """What is None could not be tested; `folded` may give the reason instead."""

    unfolded: Chi2 | None
    smeared: Chi2 | None
    folded: Chi2 | str | None
    warnings: list[str]


def curve_tests(result: Result, curve: Measured, stored: Meta) -> CurveTests:
    """`stored` is the folded test. A file of the first release has neither it nor a resolution."""
    can_smear = bool(result.covariances and result._find_smearing)
    with collecting_warnings() as doubts:
        unfolded = result.chi2(curve) if result.covariances else None
        smeared = result.chi2(curve, smeared=True) if can_smear else None
    folded = Chi2(stored["chi2"], stored["ndf"]) if "chi2" in stored else stored.get("refusal")
    return CurveTests(unfolded, smeared, folded, [*doubts, *stored.get("warnings", ())])
