"""A large toy study on two Dask workers, against one core."""

import os
import time

# One core means one BLAS thread; Dask's workers have one each as well.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import qunfold as qu
from analysis.inputs import gaussian, readout


def study(executor: object = None) -> tuple[np.ndarray, float]:
    """The values of 50,000 experiments with 2,000 iterations, and the time that they took."""
    start, response = time.perf_counter(), qu.Response.from_probabilities(readout(5))
    done = qu.pseudo_experiments(
        1e4 * gaussian(32, 16, 3.5), response, qu.IBU(2000), count=50_000, executor=executor
    )
    return done.values, time.perf_counter() - start


if __name__ == "__main__":
    serial, alone = study()
    begun = time.perf_counter()
    with qu.cluster(workers=2) as pool:
        starting = time.perf_counter() - begun
        shared, together = study(pool)
    np.testing.assert_array_equal(serial, shared)
    print(
        f"One core {alone:.1f} s, two workers {together:.1f} s, after {starting:.1f} s to "
        "start them."
    )
    print(f"Speed-up {alone / together:.2f}, with identical values.\n")
