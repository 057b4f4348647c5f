"""How one result's uncertainties were made, as a paragraph that can go into a paper."""

from qunfold.core.errors import listing
from qunfold.core.version import __version__
from qunfold.methods import Likelihood
from qunfold.unfolding.result.result import Result
from qunfold.workflow.config.unfolding_sections import UnfoldingConfig
from qunfold.workflow.report.findings import Findings

_REWEIGHTED = (
    "The non-closure is the method's mean square error over an ensemble of truths that describe "
    "the data, less the other uncertainties. The truths are reweightings of {base}{inside}, whose "
    "logarithm is a Gaussian process with exponential correlations; its length and amplitude are "
    "averaged by their evidence. Each truth is drawn together with the errors of the fold, and is "
    "folded, fluctuated and unfolded, to first order."
)
_AROUND_INVERSE = (
    "The non-closure is the mean square distance of the result from the truths that describe the "
    "data, less the other uncertainties. Those truths scatter around the exact inverse with its "
    "covariance, in which counts under 25 have a pseudo-count of one, and strings that were never "
    "read share that of Good and Turing."
)
_METHODS = {
    "IBU": "iterative Bayesian unfolding",
    "TUnfold": "least squares with Tikhonov regularisation",
    "SVD": "a singular value decomposition",
    "WienerSVD": "a singular value decomposition with a Wiener filter",
    "IDS": "iterative dynamically stabilised unfolding",
    "Likelihood": "a profile likelihood",
    "GaussianProcess": "a Gaussian process",
    "Invert": "the inverse of the response",
    "Ignis": "non-negative least squares",
    "BinByBin": "a correction factor in each bin",
}
_SINGLE_TRUTH = "The non-closure is the difference found when {} is folded and unfolded."


def paragraphs(findings: Findings) -> dict[str, str]:
    """By unfolding, for all that have uncertainties."""
    return {
        part.prefix + section.title: _paragraph(part, section, result)
        for part in findings.spectra
        for section in part.config.unfoldings
        if (result := part.results.get(section.title)) is not None and result.variances
    }


def _paragraph(findings: Findings, section: UnfoldingConfig, result: Result) -> str:
    name = _METHODS.get(type(result.method).__name__)
    method = f"{name}, as {result.method!r}" if name else repr(result.method)
    sentences = [f"The data were unfolded with qunfold {__version__}, using {method}."]
    sentences += _of_strength(section, result) + _of_sources(
        result, [s.name for s in findings.config.sources]
    )
    if "nonclosure" in result.variances:
        sentences += _of_nonclosure(findings, section, result)
    return " ".join(sentences)


def _is_of_qubits(result: Result) -> bool:
    return result._binning.width is not None


def _of_strength(section: UnfoldingConfig, result: Result) -> list[str]:
    scan = result._scan
    if not section.build().is_open:
        return []
    if scan is None:
        how = "as far as the most frequent strings agree with the exact inverse"
        return [f"The iterations and the sparsity were raised {how}."]
    target = section.target if section.target in ("mean", "max") else "target's"
    is_doubled = section.nonclosure == "fitted" and not _is_of_qubits(result)
    aims = {
        "uncertainty": f"to minimise the {target} uncertainty".replace("max", "largest")
        + ", with the non-closure counted twice" * is_doubled,
        "coverage": "so that the statistical errors alone are expected to cover",
        "lcurve": "at the corner of the L-curve",
        "rho": "to minimise the mean global correlation",
    }
    return [f"The strength of regularisation was chosen {aims[scan.criterion]}."]


def _of_sources(result: Result, outside: list[str]) -> list[str]:
    sentences, is_fitted = [], isinstance(result.method, Likelihood)
    sample = "calibration" if _is_of_qubits(result) else "simulation"
    for source, whose in (("stat", "data"), ("response", sample)):
        if source in result.variances and result.variances[source].any():
            how = result.propagation[source]
            how = "by the result's derivatives" if how == "exact" else f"by {how}"
            done = "taken from the fit" if is_fitted else f"propagated {how}"
            sentences.append(f"The statistical uncertainty of the {whose} was {done}.")
    if "fakes" in result.variances:
        sentences.append(
            "The uncertainty of the fakes is the difference between keeping their simulated shape "
            "and letting them follow the data."
        )
    others = [
        source
        for source in result.variances
        if source not in ("stat", "response", "fakes", "nonclosure", *outside)
    ]
    if others:
        how = (
            "were nuisance parameters of the fit"
            if is_fitted
            else "were each propagated through the unfolding"
        )
        sentences.append(f"Further sources ({listing(others)}) {how}.")
    if outside:
        sentences.append(
            f"Sources from other studies ({listing(outside)}) were added to the result."
        )
    return sentences


def _of_nonclosure(findings: Findings, section: UnfoldingConfig, result: Result) -> list[str]:
    test, response = section.nonclosure, findings.inputs.response()
    if not isinstance(test, str):
        if test.methods:
            return [
                f"The non-closure is the spread between this result and {listing(test.methods)}."
            ]
        return [_SINGLE_TRUTH.format("an alternative truth")]
    if test == "published":
        return [_SINGLE_TRUTH.format("the result itself")]
    doubled = ["It was then doubled."] * (section.choose == "coverage")
    if _is_of_qubits(result):
        return [_AROUND_INVERSE, *doubled]
    base = "the simulated spectrum" if response._model.has_spectrum else "a flat spectrum"
    inside = " on bins finer than those reported" * (response._fine is not None)
    return [_REWEIGHTED.format(base=base, inside=inside), *doubled]
