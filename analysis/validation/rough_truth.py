"""A real response, whose analysis reweights its simulation roughly where the resolution is poor.

The arrays are of the groomed jet mass in CMS's Z+jet events, from A. Mandal (mandalaritra1/unfold).
"""

from concurrent.futures import Executor

import numpy as np

import qunfold as qu
from analysis.inputs import OUTSIDE_DATA, Array, print_table
from analysis.validation.random_analyses import FIRST_SEED, FIVE_SIGMA

EXPERIMENTS = 200


def zjet() -> tuple[qu.Response, Array]:
    """The response, which is taken as exact, and the reweighted truth."""
    arrays = np.load(OUTSIDE_DATA / "cms_zjet_prior_test" / "groomed.npz")
    simulated = arrays["simulated"].ravel()
    chances = arrays["migration"] / simulated
    response = qu.Response(chances, truth=simulated.reshape(10, 4, order="F"))
    return response, arrays["reweighted"].ravel()


def on_zjet(_: Executor) -> None:
    """The reweighted truth is folded, fluctuated, and unfolded with the simulation as the prior."""
    if not OUTSIDE_DATA.is_dir():
        print("The Z+jet study needs the outside data in ../shared.")
        return
    (response, truth), rng, found = zjet(), np.random.default_rng(FIRST_SEED), []
    for _toy in range(EXPERIMENTS):
        data = rng.poisson(response.fold(truth))
        result = qu.unfold(data, response)
        chance, (low, high) = result.chi2(truth).p_value, result.bounds
        is_covered = np.abs(result.values - truth) <= result.errors
        is_bounded = (low <= truth) & (truth <= high)
        folded = qu.compare(data, response, truth).p_value
        found.append(
            [
                chance < 0.05,
                chance < FIVE_SIGMA,
                folded < 0.05,
                is_covered.mean(),
                is_bounded.mean(),
            ]
        )
    header = ["χ² at 5 %", "at 5σ", "`compare` at 5 %", "errors cover", "bounds cover"]
    print_table(header, [[f"{100 * own:.1f}" for own in np.mean(found, axis=0)]])
