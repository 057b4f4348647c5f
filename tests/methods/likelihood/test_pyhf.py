"""pyhf, fitting the exported workspace."""

import json

import numpy as np
import pytest

import qunfold as qu
from analysis.likelihood_models import PyhfFit, models
from tests.helpers import PROJECT, A
from tests.test_docs import blocks

pytest.importorskip("pyhf", reason="needs the peer pyhf")
pytest.importorskip("iminuit", reason="needs the peer iminuit")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("model", models()[:2], ids=lambda model: model.name)
def test_pyhf_finds_our_values_and_intervals(model):
    assert json.loads(json.dumps(model.workspace(), allow_nan=False)) == model.workspace()
    result, theirs = model.fit(), PyhfFit(model, tolerance=1e-3)
    assert (np.abs(theirs.fit() - result.values) < 0.02 * result.errors).all()
    reach = np.transpose([theirs.reach(place) for place in range(len(result.values))])
    ours = np.abs(np.array(result.intervals) - result.values)
    assert ours == pytest.approx(reach, rel=0.02, abs=1e-3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_manuals_recipe_combines_two_spectra():
    response, data = qu.Response(100 * A, truth=[100, 100]), ([120, 80], [2800, 2100])
    names = dict(
        zip(
            ("workspace", "other_workspace"),
            (qu.to_pyhf(own, response) for own in data),
            strict=True,
        )
    )
    exec(blocks(PROJECT / "docs" / "likelihood.md", "py")[0], names)
    pyhf, model = names["pyhf"], names["both"].model()
    pyhf.set_backend("numpy", "minuit")
    best = pyhf.infer.mle.fit(names["both"].data(model), model)
    found = [best[model.config.par_slice(f"mu_{n}{end}")][0] for end in ("", "_2") for n in (0, 1)]
    assert found == pytest.approx(np.linalg.solve(100 * A, np.transpose(data)).T.ravel(), rel=0.01)
