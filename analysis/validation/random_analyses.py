"""Whole analyses of random problems. Each seed is a new problem, and one experiment on it."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import hist
import numpy as np

import qunfold as qu
from analysis.inputs import Array, print_table
from analysis.validation import figures, random_problems

FIVE_SIGMA = 5.7e-7
# Seeds below this one are for development, so that these tables are of problems new to the code.
FIRST_SEED = 300_000
METHODS = {
    "IBU": qu.IBU(),
    "TUnfold": qu.TUnfold(),
    "SVD": qu.SVD(),
    "Likelihood, auto": qu.Likelihood("auto"),
    "Likelihood": qu.Likelihood(),
}


@dataclass(frozen=True)
class Outcome:
    """One analysis, judged in the bins that expect more than one entry."""

    chi2: float
    compare: float
    pulls: Array
    errors: Array
    warnings: tuple[str, ...]


def _histogram(values: Array, variances: Array, edges: list[Array]) -> hist.Hist:
    made = hist.Hist(*map(hist.axis.Variable, edges), storage=hist.storage.Weight())
    made[...] = np.stack([own.reshape(made.shape, order="F") for own in (values, variances)], -1)
    return made


def spectrum(seed: int, **fixed: object) -> tuple[Array, qu.Response, dict, Array, dict]:
    """The data, the response and the options of `unfold`; then the truth and its traits."""
    inputs, truth, traits = random_problems.spectrum(seed, **fixed)
    measured, true, edges = (inputs[f"{own}edges"] for own in ("measured_", "response_", ""))

    def response(parts: dict[str, Array]) -> qu.Response:
        made = qu.Response(
            _histogram(
                *parts["migration"], [np.arange(n + 1) for n in parts["migration"][0].shape]
            ),
            truth=_histogram(*parts["truth"], true),
            reco=_histogram(*parts["reco"], measured),
        )
        if traits["inside"] != "fine":
            return made
        return made.rebin(truth=edges if len(edges) > 1 else edges[0])

    sides = {f"v{n}": tuple(map(response, own)) for n, own in enumerate(inputs["variations"])}
    options = {"variations": sides}
    if inputs["background"]:
        options["backgrounds"] = [qu.Background(*inputs["background"])]
    return inputs["data"], response(inputs["response"]), options, truth, traits


def known_inside(seed: int) -> tuple[Array, qu.Response, dict, Array, dict]:
    """One whose response has the right shape inside bins, or in turn has finer true bins."""
    return spectrum(seed, inside=("same", "fine")[seed % 2])


def state(seed: int, idle: int = 0, **fixed: object) -> tuple[dict, qu.Response, dict, dict]:
    """The counts, the response, the truth and its traits, with perfect idle qubits on the left."""
    inputs, truth, traits = random_problems.bit_strings(seed, **fixed)
    if "calibration" in inputs:
        response = qu.Response.from_calibration(inputs["calibration"], model="full")
    else:
        matrices = [*inputs["matrices"], *[np.eye(2)] * idle]
        response = qu.Response.from_qubits(matrices, shots=inputs["calibration_shots"])
    counts, truth = (
        {"0" * idle + k: n for k, n in own.items()} for own in (inputs["counts"], truth)
    )
    return counts, response, truth, traits


def _outcome(result: qu.Result, truth: Array, chi2: float, compare: float) -> Outcome:
    judged = truth > 1
    errors = result.errors[judged]
    pulls = (result.values - truth)[judged] / np.maximum(errors, 1e-300)
    return Outcome(chi2, compare, pulls, errors, result.warnings)


def of_spectrum(seed: int, method: str = "IBU", *, is_coarse: bool = False) -> Outcome | None:
    """None if the method refuses the problem as underdetermined."""
    warnings.simplefilter("ignore", qu.QunfoldWarning)
    data, response, options, truth, _ = (
        spectrum(seed, inside="coarse") if is_coarse else known_inside(seed)
    )
    try:
        result = qu.unfold(data, response, METHODS[method], **options)
    except qu.QunfoldError as error:
        if "underdetermined" in str(error):
            return None
        raise
    folded = qu.compare(data, response, truth, **options).p_value if method == "IBU" else np.nan
    return _outcome(result, truth, result.chi2(truth).p_value, folded)


def of_state(seed: int) -> tuple[int, Outcome]:
    """With its width. Above 16 qubits, the strings that the result does not list are not judged."""
    warnings.simplefilter("ignore", qu.QunfoldWarning)
    counts, response, truth, traits = state(seed)
    result = qu.unfold(counts, response)
    true = np.array([truth.get(label, 0.0) for label in result.labels])
    tests = result.chi2(truth), qu.compare(counts, response, truth)
    return traits["qubits"], _outcome(result, true, *(test.p_value for test in tests))


def change_by_idle_qubits(seed: int) -> float:
    """The largest relative change of any string's error, as a state is padded to ten qubits."""
    warnings.simplefilter("ignore", qu.QunfoldWarning)
    width = 2 + seed % 8
    fixed = {"qubits": width, "calibration": "per qubit"}
    alone, padded = (qu.unfold(*state(seed, idle, **fixed)[:2]).errors for idle in (0, 10 - width))
    return float((np.abs(padded[: len(alone)] - alone) / np.maximum(alone, 1e-6)).max())


HEADER = [
    "problems",
    "χ² at 5 %",
    "at 5σ",
    "p > 0.95",
    "`compare` at 5 %",
    "cover 1σ",
    "3σ",
    "warn",
]


def row(name: str, outcomes: list[Outcome | None]) -> list[object]:
    """In per cent. Each problem counts alike in the coverage, however many bins it has."""
    done = [own for own in outcomes if own is not None]
    chi2, compare = np.reshape([(own.chi2, own.compare) for own in done], (-1, 2)).T
    pulls = [np.abs(own.pulls) for own in done if len(own.pulls)]
    chi2, compare = chi2[~np.isnan(chi2)], compare[~np.isnan(compare)]
    shares = [
        chi2 < 0.05,
        chi2 < FIVE_SIGMA,
        chi2 > 0.95,
        compare < 0.05,
        *([np.mean(own <= sigmas) for own in pulls] for sigmas in (1, 3)),
        [bool(own.warnings) for own in done],
    ]
    return [name, len(done), *(f"{100 * np.mean(own):.1f}" if len(own) else "" for own in shares)]


def seeds(count: int) -> range:
    """Those of the validation."""
    return range(FIRST_SEED, FIRST_SEED + count)


def _draw(name: str, tested: list[Outcome], groups: dict[str, list[Outcome]]) -> None:
    p_values = {test: np.array([getattr(o, test) for o in tested]) for test in ("chi2", "compare")}
    pulls = {key: [o.pulls for o in group if o and len(o.pulls)] for key, group in groups.items()}
    figures.calibration(name, p_values, pulls)


def of_spectra(pool: Executor) -> None:
    """Each method where the response knows the shape inside bins, and IBU where it does not."""
    done = {
        name: list(pool.map(partial(of_spectrum, method=name), seeds(count)))
        for name, count in zip(METHODS, (1000, 300, 300, 300, 300), strict=True)
    }
    rows = [row(name, outcomes) for name, outcomes in done.items()]
    coarse = list(pool.map(partial(of_spectrum, is_coarse=True), seeds(300)))
    rejected = [own for own in coarse if own.chi2 < 0.0027]
    rows += [row("IBU, shape inside bins unknown", coarse), row("of those, off by 3σ", rejected)]
    print_table(["spectra", *HEADER], rows)
    _draw("spectra", done["IBU"], {name: done[name] for name in list(METHODS)[:4]})


def of_states(pool: Executor) -> None:
    """The default call, by width."""
    done = list(pool.map(of_state, seeds(600)))
    widths = {"2 to 6": range(2, 7), "7 to 10": range(7, 11), "11 to 30": range(11, 31)}
    rows = [row(name, [own for n, own in done if n in span]) for name, span in widths.items()]
    print_table(["qubits", *HEADER], [*rows, row("all", [own for _, own in done])])
    by_width = {
        f"{name} qubits": [o for n, o in done if n in span] for name, span in widths.items()
    }
    _draw("states", [outcome for _, outcome in done], by_width)
    changes = np.array(list(pool.map(change_by_idle_qubits, seeds(48))))
    print(
        f"Idle qubits change no error by over 15 % in {(changes <= 0.15).sum()} of {len(changes)} "
        f"states. The largest change is {changes.max():.0%}.\n"
    )


def _reviewed(seed: int, method: str) -> dict[str, bool | None]:
    warnings.simplefilter("ignore", qu.QunfoldWarning)
    data, response, options, _, _ = known_inside(seed)
    checks = qu.review(data, response, METHODS[method], seed=seed, **options)
    return {name: check.passed for name, check in checks.items()} | {"any": checks.passed}


def of_reviews(pool: Executor) -> None:
    """How often each check fails an analysis whose response, backgrounds and method are sound."""
    rows = []
    for method in ("IBU", "TUnfold", "SVD"):
        found = list(pool.map(partial(_reviewed, method=method), seeds(200)))
        shares = (np.mean([one[name] is False for one in found]) for name in found[0])
        rows.append([method, *(f"{100 * share:.1f}" for share in shares)])
    print_table(["% that fail", *found[0]], rows)
