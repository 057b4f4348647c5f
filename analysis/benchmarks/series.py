"""A time series of 40 qubits with its joint covariance, beside mthree's corrections alone."""

from functools import partial
from importlib.util import find_spec

import numpy as np

import qunfold as qu
from analysis.benchmarks import peers
from analysis.benchmarks.timing import best_time
from analysis.inputs import print_table
from analysis.validation.chains import Chain

WIDTH = 40


def main() -> None:
    """Each site's occupation and each pair of neighbours, at ten times."""
    steps = [Chain("", WIDTH, 3, 0.01 * (1 + step), pieces=4) for step in range(10)]
    rng, response = np.random.default_rng(0), steps[0].response
    taken = [step.draw(rng)[0] for step in steps]
    observables = [own.ljust(WIDTH, "I") for own in ("1", "ZZ")]
    observables = [own[site:] + own[:site] for own in observables for site in range(WIDTH)]
    mthree = peers.mthree([response.select([bit]).matrix for bit in range(WIDTH)])
    theirs = best_time(lambda: [mthree(counts) for counts in taken], least=2)
    rows = []
    for sector in (None, qu.Sector(WIDTH // 2)):
        ours = best_time(
            partial(qu.expectations, taken, response, observables, sector=sector), least=2
        )
        rows.append([sector or "none", ours, theirs, ours / theirs])
    print_table(["sector", "s", "mthree's", "ratio"], rows)


if __name__ == "__main__":
    if find_spec("mthree"):
        main()
    else:
        print("This needs mthree.")
