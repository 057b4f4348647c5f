"""Can a theory be tested with the total covariance? Whole analyses of simulated experiments."""

import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cache
from itertools import chain

import numpy as np

import qunfold as qu
from analysis.inputs import Array, print_table
from analysis.validation.chains import Chain, chains
from analysis.validation.methods import unfold
from analysis.validation.spectra import Spectrum, spectra
from analysis.validation.states import State, states, states_of_many_bins

Case = Spectrum | State | Chain

FIVE_SIGMA = 2.9e-7
# Experiments in one task.
CHUNK = 10
# Of a chain, coverage is judged in this many of the truth's leading strings.
LEADING = 20


@cache
def all_cases() -> dict[str, Case]:
    """By name, which is all that a worker is sent."""
    return {case.name: case for case in [*spectra(), *states(), *states_of_many_bins(), *chains()]}


@dataclass(frozen=True)
class Outcome:
    """One method on one experiment."""

    p_value: float
    smeared_p_value: float
    pulls: Array
    rejects_wrong_model: bool | None
    warnings: tuple[str, ...]


def judged(case: Case) -> Array:
    """The true contents of the bins whose coverage is recorded."""
    return np.array(list(case.truth.values())[:LEADING]) if isinstance(case, Chain) else case.truth


def _pulls(case: Case, result: qu.Result) -> Array:
    values, errors = result.values, result.errors
    if isinstance(case, Chain):
        places = [result.labels.index(string) for string in list(case.truth)[:LEADING]]
        values, errors = values[places], errors[places]
    return (values - judged(case)) / np.maximum(errors, 1e-300)


@cache
def wrong_model(name: str) -> object:
    """The mildest distortion that `compare` rejects at six sigma, in an experiment of its own."""
    case, strength = all_cases()[name], 0.002
    measured, response, options = case.draw(np.random.default_rng(0))
    if isinstance(case, Chain):
        # The calibration's part is small, and takes most of the time.
        options["uncertainties"] = ["stat"]
    while qu.compare(measured, response, case.distorted(strength), **options).p_value > 1e-9:
        strength *= 1.1
    return case.distorted(strength)


def _groups(case: Case, choose: str) -> list[list[str]]:
    """The methods of each row. Inversion and Ignis have no bias to be cautious about."""
    left_out = ("Invert", "Ignis") if choose == "coverage" else ()
    return [[name for name in group if name not in left_out] for group in case.methods]


def _experiments(name: str, chunk: int, choose: str) -> list[tuple[float, dict[str, Outcome]]]:
    warnings.simplefilter("ignore", qu.QunfoldWarning)
    case, rng, done = all_cases()[name], np.random.default_rng([1, chunk, *name.encode()]), []
    for _ in range(CHUNK):
        measured, response, options = case.draw(rng)
        folded, is_refuted = np.nan, False
        if choose == "uncertainty":
            folded = qu.compare(measured, response, case.truth, **options).p_value
            wrong = wrong_model(name)
            is_refuted = qu.compare(measured, response, wrong, **options).p_value < FIVE_SIGMA
        outcomes = {}
        for method in chain(*_groups(case, choose)):
            result = unfold(case, method, (measured, response, options), choose=choose)
            if result is None:
                continue
            outcomes[method] = Outcome(
                result.chi2(case.truth).p_value,
                result.chi2(case.truth, smeared=True).p_value
                if choose == "uncertainty"
                else np.nan,
                _pulls(case, result),
                result.chi2(wrong).p_value < 0.05 if is_refuted else None,
                result.warnings,
            )
        done.append((folded, outcomes))
    return done


def _analyses(
    cases: list[Case], count: int, pool: Executor, choose: str = "uncertainty"
) -> Iterator[tuple[Case, Array, dict[str, list[Outcome]]]]:
    tasks = [
        [pool.submit(_experiments, case.name, chunk, choose) for chunk in range(count // CHUNK)]
        for case in cases
    ]
    for case, chunks in zip(cases, tasks, strict=True):
        folded, outcomes = zip(*(one for chunk in chunks for one in chunk.result()), strict=True)
        names = chain(*_groups(case, choose))
        by_method = {name: [own[name] for own in outcomes if name in own] for name in names}
        for name, own in by_method.items():
            if len(own) < count:
                print(f"{name} refused {count - len(own)} experiments of {case.name}.")
        yield case, np.array(folded), by_method


def _coverage(outcomes: list[Outcome]) -> Array:
    return np.mean([np.abs(outcome.pulls) <= 1 for outcome in outcomes], axis=0)


def _figures(case: Case, outcomes: list[Outcome]) -> list[float]:
    p_values, coverage = np.array([outcome.p_value for outcome in outcomes]), _coverage(outcomes)
    power = [one.rejects_wrong_model for one in outcomes if one.rejects_wrong_model is not None]
    return [
        np.mean(p_values < 0.05),
        np.mean(p_values < FIVE_SIGMA),
        np.mean([outcome.smeared_p_value < 0.05 for outcome in outcomes]),
        np.mean(power) if power else np.nan,
        coverage[judged(case) > 1].mean(),
        coverage.min(),
        np.mean([bool(outcome.warnings) for outcome in outcomes]),
    ]


def _percentages(shares: Array) -> str:
    return " / ".join(f"{100 * share:.0f}" for share in shares)


def _table(title: str, cases: list[Case], count: int, pool: Executor) -> None:
    rows, rejections = [], []
    for case, folded, by_method in _analyses(cases, count, pool):
        figures = {name: _figures(case, outcomes) for name, outcomes in by_method.items()}
        first = [case.name, _percentages([np.mean(folded < 0.05)])]
        for group in case.methods:
            rows.append([*first, *map(_percentages, np.transpose([figures[m] for m in group]))])
            first = ["", ""]
        rejections.append([np.mean(folded < 0.05), *(own[0] for own in figures.values())])
    header = [
        "`compare`",
        "χ² at 5 %",
        "at 5σ",
        "smeared",
        "power",
        "coverage",
        "worst bin",
        "warned",
    ]
    print_table([title, *header], rows)
    means = zip(["compare", *figures], np.mean(rejections, axis=0), strict=True)
    print(f"{count} experiments. Mean rejection:", *(f"{n} {own:.1%};" for n, own in means), "\n")


def of_spectra(pool: Executor) -> None:
    """With the methods that are meant for spectra."""
    _table("spectrum", spectra(), 200, pool)


def of_states(pool: Executor) -> None:
    """With the methods that take bit strings."""
    _table("state", states(), 100, pool)


def of_many_bins(pool: Executor) -> None:
    """With the methods that are quick on a thousand states."""
    _table("IBU / Invert", states_of_many_bins(), 100, pool)


def of_chains(pool: Executor) -> None:
    """An analysis of 20 qubits takes seconds, so the wide chains get fewer experiments."""
    _table("IBU / Invert", [chain for chain in chains() if chain.width <= 12], 100, pool)
    _table("IBU", [chain for chain in chains() if chain.width > 12], 40, pool)


def worst_bins(pool: Executor) -> None:
    """With choose="coverage", in all bins however empty."""
    # The least of many rates is biased low unless each is precise; the counts are what time allows.
    groups = [(spectra(), 500), (states(), 200), ([c for c in chains() if c.width != 20], 60)]
    rows = [
        [case.name]
        + [
            _percentages([_coverage(by_method[name]).min() for name in group])
            for group in _groups(case, "coverage")
        ]
        for cases, count in groups
        for case, _, by_method in _analyses(cases, count, pool, "coverage")
    ]
    print_table(["worst bin", "first row", "second row"], [[*row, ""][:3] for row in rows])
