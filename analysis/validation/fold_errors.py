"""Is chi2 valid under a strong fixed regularisation, where the response's errors dominate?"""

import warnings
from concurrent.futures import Executor
from functools import partial

import numpy as np
from scipy.stats import norm

import qunfold as qu
from analysis.inputs import Array, as_counts, flips, print_table

Experiment = tuple[object, qu.Response, dict, Array]

SHOTS, CALIBRATION = 200_000, 8192
PEAKED = SHOTS * (0.03 / 8 + np.array([0, 0.6, 0, 0, 0, 0, 0.37, 0]))
CENTRES = np.arange(10) + 0.5
SIMULATED = np.exp(-CENTRES / 5) / np.exp(-CENTRES / 5).sum()
BUMPED = 1e6 * SIMULATED * (1 + 0.4 * np.sin(CENTRES / 2) + 0.5 * np.exp(-((CENTRES - 5.5) ** 2)))


def _readout(pull: float = 0.0, shots: int | None = None) -> qu.Response:
    return qu.Response.from_qubits(
        [flips(0.02 + 0.003 * pull, 0.05 + 0.004 * pull)] * 3, shots=shots
    )


def _counts(response: qu.Response, rng: np.random.Generator) -> dict[str, float]:
    return as_counts(rng.multinomial(SHOTS, response.fold(PEAKED) / SHOTS))


def _detector(pull: float = 0.0, events: float = 1e10) -> qu.Response:
    below = norm.cdf(np.arange(11)[:, None], CENTRES + 0.03 * pull, 0.7 + 0.03 * pull)
    return qu.Response(0.9 * np.diff(below, axis=0) * SIMULATED * events, truth=SIMULATED * events)


def short_calibration(rng: np.random.Generator) -> Experiment:
    """A peaked state of three qubits."""
    calibrated = _readout(shots=CALIBRATION).replica(int(rng.integers(2**31)))
    return _counts(_readout(), rng), calibrated, {}, PEAKED


def drift(rng: np.random.Generator) -> Experiment:
    """The same, read with flips that have drifted by a Gaussian share of their variation."""
    options = {"variations": {"drift": (_readout(1), _readout(-1))}}
    return _counts(_readout(rng.normal()), rng), _readout(), options, PEAKED


def small_simulation(rng: np.random.Generator) -> Experiment:
    """A million events in ten bins, with a bump that the 30,000 simulated ones lack."""
    simulated = _detector(events=3e4).replica(int(rng.integers(2**31)))
    return rng.poisson(_detector().fold(BUMPED)), simulated, {}, BUMPED


def wrong_scale(rng: np.random.Generator) -> Experiment:
    """The same, with a scale and a resolution that are off by a share of their variation."""
    options = {"variations": {"scale": (_detector(1), _detector(-1))}}
    return rng.poisson(_detector(rng.normal()).fold(BUMPED)), _detector(), options, BUMPED


CASES = {
    "3 qubits, short calibration": short_calibration,
    "3 qubits, drift": drift,
    "spectrum, small simulation": small_simulation,
    "spectrum, wrong scale": wrong_scale,
}
METHODS = (qu.IBU(2), qu.IBU(4), qu.SVD(5), qu.TUnfold(0.003), qu.IBU())


def rejections(name: str, method: object, count: int) -> Array:
    """How often chi2 rejects the truth at the 5 % level: as it is, and smeared."""
    rng, p_values = np.random.default_rng([2, *name.encode()]), []
    with warnings.catch_warnings(action="ignore", category=qu.QunfoldWarning):
        for _ in range(count):
            measured, response, options, truth = CASES[name](rng)
            result = qu.unfold(measured, response, method, **options)
            p_values.append([result.chi2(truth, smeared=own).p_value for own in (False, True)])
    return np.mean(np.array(p_values) < 0.05, axis=0)


def of_strong_regularisation(pool: Executor) -> None:
    """200 experiments for each cell."""
    rows = []
    for name in CASES:
        rates = pool.map(partial(rejections, name, count=200), METHODS)
        rows.append([name, *(f"{100 * own:.0f} / {100 * smeared:.0f}" for own, smeared in rates)])
    print_table(["χ² / smeared", *(f"`{method!r}`" for method in METHODS)], rows)
