"""`to_pyhf`: the model that `Likelihood` fits, for other programs."""

from __future__ import annotations

from typing import Any

import numpy as np

from qunfold.core.errors import warn
from qunfold.fit.workspace import workspace
from qunfold.measured import MeasuredLike
from qunfold.methods import Likelihood
from qunfold.methods.subtraction.backgrounds import BackgroundsLike
from qunfold.response.response import Response
from qunfold.uncertainty.variations import VariationsLike
from qunfold.unfolding.likelihood_plan import LikelihoodPlan
from qunfold.unfolding.one_measurement import with_defaults
from qunfold.unfolding.request import Options, to_request


def to_pyhf(
    measured: MeasuredLike,
    response: Response,
    backgrounds: BackgroundsLike = (),
    variations: VariationsLike = (),
    *,
    fakes: str | float = "scaled",
    rebin: bool = False,
) -> dict[str, Any]:
    """The model of `Likelihood()` as a pyhf workspace. It does not need pyhf.

    The flat true bin i holds `response.truth[i]` times the parameter `mu_i`. The arguments are
    those of `unfold`.
    """
    options = Options(backgrounds=backgrounds, variations=variations, fakes=fakes, rebin=rebin)
    request = to_request(measured, response, Likelihood(), with_defaults(options))
    plan = LikelihoodPlan(request, [])
    templates = plan.templates
    warn(plan.datasets.notes)
    return workspace(templates, np.array(request.response._model.truth))
