"""Non-closure, averaged over all truths that describe the data.

With J the derivative of the result x by the data y, the error of x against any truth t is

    x - t = J (y - R t) + [x + J (R t - y) - t].

The first term is noise. The second is the bias, and since it is linear in t, its mean square over
the posterior of t has a closed form.
"""

from dataclasses import dataclass

import numpy as np

from qunfold.core.arrays import Array, divide, root
from qunfold.core.linalg import any_axes
from qunfold.methods.base import Solution
from qunfold.methods.priors.likelihood import Correlated
from qunfold.methods.subtraction.dataset import Dataset
from qunfold.truths.posterior import Posterior
from qunfold.truths.twins import split_covariance
from qunfold.uncertainty.fold_errors import TOLERATED, FoldErrors, room_for

# The posterior is a mixture with long tails, whose whole variance covers more than 68 %. This share
# of it brings most of the validation's cases within 60 to 85 %, and leaves their chi2 valid.
_TYPICAL_SHARE = 0.8
# With choose="coverage" the bias is taken at this many times its estimate, and no error is below
# one entry. The factor is a judgement, which the validation's table of worst bins tests.
CAUTION = 2.0
# Below this share of the noise's variance, the validation's states cover alike with either prior.
_MINOR_SHARE = 0.5


def beyond_quadrature(bias: Array, spread: Array) -> Array:
    """What a bias needs, beyond being added in quadrature, for an interval that covers 68 %.

    An error equal to a large bias covers only half of the time. The interval must reach 0.47
    standard deviations further, and this form follows the exact width to about 3 %.
    """
    half_width = np.abs(bias) + spread * (
        0.475 + 0.525 * np.exp(-2.2 * divide(np.abs(bias), spread))
    )
    return np.asarray(np.sign(bias) * root(half_width**2 - bias**2 - spread**2))


@dataclass(frozen=True, eq=False)
class Closure:
    """The non-closure of one solution.

    Attributes:
        remainder: what is left of its covariance once a truth is smeared like the result.
        shortfall: the part that lifts the total to the posterior's width.
        of_bias: its variances without what low counts need.
        is_minor: whether it is so small beside the noise that the prior hardly matters.
        posterior: the truths that it is averaged over.
    """

    covariance: Array
    remainder: Array
    shortfall: Array | float
    of_bias: Array
    is_minor: bool
    posterior: Posterior


def ensemble_closure(
    dataset: Dataset, solution: Solution, posterior: Posterior, *, is_cautious: bool
) -> Closure:
    """Its mean square error beyond the statistical ones."""
    size, signal = dataset.binning.size, dataset.signal_alone
    gain, values = solution.jacobian[:size], solution.values[:size]
    bias = values + gain @ (posterior.folded - signal.values) - posterior.reported(posterior.mean)
    by_truth = _by_truth(gain, posterior)
    unresolved = _TYPICAL_SHARE * by_truth @ posterior.covariance @ by_truth.T
    if solution.hidden_structure:
        unresolved += solution.hidden_structure**2 * _of_fine_structure(posterior, by_truth)
    if posterior.twins:
        truth = posterior.reported(posterior.mean)
        unresolved += split_covariance(posterior.twins, truth, dataset.response.efficiency)
    if is_cautious:
        bias, unresolved = CAUTION * bias, CAUTION**2 * unresolved

    by_data, measured = dataset.fakes.jacobian(gain), dataset.measured
    if measured.fixed_total:
        by_data = by_data - (by_data @ measured.values / measured.values.sum())[:, None]
    lacking = _lacking_variances(dataset, solution, posterior)
    of_lacking = by_data * root(lacking)
    low_counts = of_lacking @ of_lacking.T
    variances = measured.variances + lacking + dataset.response.fold_variance(values)
    noise, spread = root(by_data**2 @ variances), root(np.diagonal(unresolved))
    wider = beyond_quadrature(bias, np.hypot(noise, spread))
    covariance = np.outer(bias, bias) + np.outer(wider, wider) + unresolved + low_counts
    shortfall: Array | float = 0.0
    if not posterior.has_simulation and posterior.summing is None:
        # The posterior holds the backgrounds' errors too, which are sources of their own.
        of_backgrounds = signal.variances / dataset.fakes.entry_share**2 - measured.variances
        scaled = by_data * root(variances + of_backgrounds)
        quoted = scaled @ scaled.T + unresolved
        shortfall = _shortfall(quoted, (1 - TOLERATED) * posterior.covariance)
        covariance += shortfall
    if is_cautious:
        one_entry = np.median(posterior.likelihood.weights) * dataset.response.inverse_efficiency
        own = np.diagonal(covariance) + by_data**2 @ measured.variances
        covariance += np.diag(np.maximum(one_entry**2 - own, 0.0))
    remainder = low_counts
    if posterior.summing is not None:
        # The resolution has the simulated shape inside each bin.
        by_shape = gain @ (posterior.matrix - dataset.response.matrix @ posterior.summing)
        shift = by_shape @ posterior.mean
        inside_bins = np.outer(shift, shift) + by_shape @ posterior.covariance @ by_shape.T
        remainder = low_counts + inside_bins
    of_bias = bias**2 + wider**2 + spread**2
    is_minor = bool(np.trace(covariance) < _MINOR_SHARE * noise @ noise)
    covariance, remainder = ((own + own.T) / 2 for own in (covariance, remainder))
    return Closure(covariance, remainder, shortfall, of_bias, is_minor, posterior)


def of_fold_errors(closure: Closure, solution: Solution, errors: FoldErrors) -> Array | float:
    """What the non-closure needs because its bias is found with an uncertain fold.

    An error of the fold moves the result, and also the posterior and with it the bias. The total
    must cover how far the one moves without the other.
    """
    posterior, dataset = closure.posterior, errors.dataset
    gain, truth = solution.jacobian[: dataset.binning.size], posterior.reported(posterior.mean)
    total = np.sum([own.covariance for own in errors.budget.values()], axis=0)
    if not errors.matter_to(gain):
        return errors.of_bends(gain, total)
    of_bias = _by_truth(gain, posterior) @ posterior.by_data()
    of_bends = errors.of_bends(gain - of_bias, total)
    change = errors.unquoted(gain - of_bias) - closure.shortfall
    if errors.has_response:
        # The posterior has the response's noise already, but as if the bins did not share it.
        change -= _TYPICAL_SHARE * (of_bias * dataset.response.fold_variance(truth)) @ of_bias.T
    return of_bends + room_for(change, total + of_bends)


def _by_truth(gain: Array, posterior: Posterior) -> Array:
    """The derivative of the bias by the truth."""
    return gain @ posterior.matrix - posterior.reported(np.eye(len(posterior.mean)))


def _of_fine_structure(posterior: Posterior, by_truth: Array) -> Array:
    """The bias if each true bin stood out by the error that it would have without the others."""
    design = posterior.likelihood.whiten(posterior.folded, posterior.matrix)
    alone = np.minimum(divide(1.0, (design**2).sum(axis=0)), posterior.mean**2)
    return np.asarray((by_truth * alone) @ by_truth.T)


def _lacking_variances(dataset: Dataset, solution: Solution, posterior: Posterior) -> Array:
    """By how much the variance of each bin is too small, because its count fluctuated down."""
    measured = dataset.measured
    if isinstance(posterior.likelihood, Correlated):
        return np.zeros(len(measured.values))
    deficit = posterior.folded - dataset.signal_alone.values
    lacking = posterior.likelihood.weights * deficit / dataset.fakes.entry_share**2
    if solution.added_variance is not None and not measured.fixed_total:
        lacking = lacking - solution.added_variance
    return np.maximum(lacking - TOLERATED * measured.variances, 0.0)


def _shortfall(quoted: Array, posterior: Array) -> Array:
    """What lifts a covariance to the posterior's, in the directions in which it is smaller.

    No estimate is nearer to the truth than the posterior's width. A method that smooths bins which
    have no order can claim so, since most of its bias is then noise that it failed to follow.
    """
    spread, whiten = any_axes(quoted + posterior)
    excess, directions = np.linalg.eigh(whiten @ (posterior - quoted) @ whiten.T)
    lift = spread @ directions[:, excess > 0] * np.sqrt(excess[excess > 0])
    return np.asarray(lift @ lift.T)
