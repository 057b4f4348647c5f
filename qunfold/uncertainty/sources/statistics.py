"""The sources "stat" and "response": the finite data, and the finite calibration or simulation."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from qunfold.core.arrays import Array, divide, root
from qunfold.core.errors import Doubt, QunfoldError
from qunfold.core.parallel import Chunk
from qunfold.core.seeds import Stream, generator
from qunfold.core.spectrum import Spectrum
from qunfold.uncertainty.estimator import Estimator
from qunfold.uncertainty.reported_bins import Uncertainty
from qunfold.uncertainty.source import Context, Source


class DataStatistics(Source):
    """Propagated through the derivatives where that is valid; else by toys."""

    asked_by = "stat"
    is_fitted = True

    def uncertainties(self, context: Context) -> dict[str, Uncertainty]:
        estimator = context.estimator
        if estimator.propagation.is_exact_for_data:
            return {"stat": estimator.propagate(_to_propagate(estimator))}
        work = partial(_data_toys, estimator, _to_redraw(estimator), context.settings.seed)
        sampled = context.bootstrap(context.toy_batches(work, "stat"))
        is_asked = context.settings.propagation == "bootstrap"
        return {"stat": sampled if is_asked else _shrunk(estimator, sampled, context.toys)}


def _to_propagate(estimator: Estimator) -> Spectrum:
    """The data's fluctuations, with any variance that the method gave to empty bins."""
    measured, added = estimator.problem.measured, estimator.solution.added_variance
    if added is None or measured.fixed_total:
        return measured
    covariance = None if measured.covariance is None else measured.covariance + np.diag(added)
    return replace(measured, variances=measured.variances + added, covariance=covariance)


def _to_redraw(estimator: Estimator) -> Spectrum:
    """The parent of the data's toys."""
    problem, is_asked = estimator.problem, estimator.settings.propagation == "bootstrap"
    if is_asked or not estimator.method.is_bounded or problem.strings is not None:
        return problem.measured
    # Near a bound the data lie outside all that the fit can give, and toys around them would
    # stay pinned to it; they start from a truth that describes the data instead.
    return problem.measured.expecting(problem.expected(estimator.ensemble.truth.clip(0)))


def _shrunk(estimator: Estimator, sampled: Uncertainty, toys: int) -> Uncertainty:
    """Towards the correlations from the derivatives or, on a list of strings, a multinomial's."""
    measured = estimator.problem.measured
    if estimator.problem.strings is None:
        model = estimator.propagate(measured).covariance
        return _shrunk_towards(sampled, model, toys, measured.fixed_total)
    sizes = np.abs(estimator.values)
    leading = sizes[estimator.bins.covered]
    multinomial = np.diag(leading) - np.outer(leading, leading) / sizes.sum()
    return _shrunk_towards(sampled, multinomial, toys, has_fixed_total=False)


def _shrunk_towards(
    sampled: Uncertainty, model: Array, toys: int, has_fixed_total: bool
) -> Uncertainty:
    """The same variances, with the correlations shrunk linearly towards those of a model.

    The smallest eigenvalues of a sampled covariance are far too small, so that a chi2 made with it
    is too large by toys / (toys - bins). The model's share grows with that effect.
    """
    covariance, bins = sampled.covariance, len(sampled.covariance)
    errors, scale = root(np.diagonal(covariance)), divide(1.0, root(np.diagonal(model)))
    correlation = model * np.outer(scale, scale)
    np.fill_diagonal(correlation, 1.0)
    target = correlation * np.outer(errors, errors)
    with_total = target.sum(axis=1)
    if has_fixed_total and abs(covariance.sum()) < 1e-9 * np.trace(covariance) < with_total.sum():
        # The toys kept their total, and so must the model, at the least change of its variances.
        target = target - np.outer(with_total, with_total) / with_total.sum()
    share = bins / (bins + toys / 4)
    blended = (1 - share) * covariance + share * target
    if len(sampled.variances) == bins:
        return replace(sampled, variances=np.diagonal(blended), covariance=blended)
    return replace(sampled, covariance=blended)


def _data_toys(estimator: Estimator, parent: Spectrum, seed: int, chunk: Chunk) -> Array:
    rng = generator(seed, Stream.DATA_TOYS, chunk.number)
    return estimator.with_measured(*parent.draw(rng, chunk.size))


class ResponseStatistics(Source):
    """By the derivatives where that is valid, as in `response/mc_statistics.py`; else by toys."""

    asked_by = "response"
    is_fitted = True

    def uncertainties(self, context: Context) -> dict[str, Uncertainty]:
        estimator = context.estimator
        if estimator.problem.response.is_exact:
            return {"response": replace(estimator.bins.of_shifts([]), propagation="exact")}
        if estimator.propagation.is_exact_for_response:
            return {"response": estimator.propagate_response()}
        batches = context.toy_batches(
            partial(_response_toys, estimator, context.settings.seed), "response"
        )
        return {"response": context.bootstrap(_counted(batches, context))}


def _response_toys(estimator: Estimator, seed: int, chunk: Chunk) -> Array:
    rng = generator(seed, Stream.RESPONSE_TOYS, chunk.number)
    toys: list[Array] = [np.empty((len(estimator.values), 0))]
    for _ in range(chunk.size):
        # A replica of a thinly filled response can be singular.
        with suppress(QunfoldError):
            toys.append(estimator.with_replica(rng)[:, None])
    return np.hstack(toys)


def _counted(batches: Iterable[Array], context: Context) -> Iterator[Array]:
    """The same batches; at their end, a word on the replicas that failed."""
    done = 0
    for batch in batches:
        done += batch.shape[1]
        yield batch
    if done < context.toys:
        message = (
            f"{context.toys - done} of {context.toys} replicas of the response cannot be "
            "unfolded, since some of its bins have very few entries. Merge them."
        )
        if done < 2:
            raise QunfoldError(message)
        context.notes.append(
            Doubt(
                "thin_response",
                f"{message} Its uncertainty is from the rest, and may be too small.",
            )
        )
