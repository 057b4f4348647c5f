"""Sizes past which qunfold refuses at once, before it allocates. See docs/files.md."""

from qunfold.core.errors import QunfoldError

MATRIX_QUBITS = 12  # a TH2D of 13 qubits is over ROOT's 1 GiB limit for one object
MATRIX_BINS = 8192
VECTOR_QUBITS = 26  # one vector is then 512 MiB
# Up to here a product response gets the covariance of all its bins. At 1,024 bins that takes
# seconds, and each further qubit makes it eight times as slow.
FULL_COVARIANCE_QUBITS = 10
LISTED_QUBITS = 16  # up to here a result lists every state: 65,536 still make a usable table
FUNCTION_QUBITS = 20  # a function of the bit string is called a million times
PURITY_QUBITS = 16  # each unitary's counts are held for all states
LIKELIHOOD_BINS = 1000
PROFILED_BINS = 256  # each interval refits all bins, so their time grows as bins^4
BOUNDS_BINS = 128  # each bound takes some non-negative fits, so their time grows as bins^4
# Passes x bins^3, beyond which toys replace derivatives: the end of IBU's scan on ten qubits.
DERIVED_CELLS = 300 * 1024**3
TEMPLATE_CELLS = 2**25
KEY_BITS = 4096
TOY_CELLS = 2**28
ITERATIONS = 10**6
TOYS = 10**6
TEXT_BYTES = 256 * 2**20  # after decompression
ARRAY_BYTES = 2**30
TABLE_CELLS = 2**24
CONFIG_BYTES = 2**20
CONFIG_NODES = 200_000  # with every YAML alias expanded
NESTING = 32
EXPRESSION_LENGTH = 2000


def check_matrix(rows: int, columns: int) -> None:
    """Refuse a response or covariance that is too large to hold as a matrix."""
    if max(rows, columns) > MATRIX_BINS:
        raise QunfoldError(
            f"A matrix of {rows} x {columns} bins is over the limit of {MATRIX_BINS} a side. "
            "Merge bins, or for qubits use a per-qubit or cluster response."
        )


def check_matrix_qubits(width: int, what: str) -> None:
    """Refuse to build a 2^n x 2^n matrix for too many qubits."""
    if width > MATRIX_QUBITS:
        raise QunfoldError(
            f"{what} needs the full response matrix, and {width} qubits are over its limit of "
            f"{MATRIX_QUBITS}. Use IBU() with a per-qubit or cluster response, expectation(), "
            "or select() fewer qubits."
        )


def check_vector_qubits(
    width: int,
    what: str,
    mend: str = "Use IBU(), which can work on the observed strings, or expectation().",
) -> None:
    """Refuse to build a vector over all 2^n states for too many qubits."""
    if width > VECTOR_QUBITS:
        raise QunfoldError(
            f"{what} needs a vector over all states, and {width} qubits are over its limit of "
            f"{VECTOR_QUBITS}. {mend}"
        )


def check_likelihood(bins: int) -> None:
    """Refuse a likelihood of too many true bins."""
    if bins > LIKELIHOOD_BINS:
        raise QunfoldError(
            f"Likelihood fits at most {LIKELIHOOD_BINS} true bins, or 9 qubits, and there are "
            f"{bins}. Merge bins, take a marginal(), or use IBU, which tends to the same maximum."
        )


def check_templates(cells: int) -> None:
    """Refuse a likelihood whose nuisance parameters need too many templates."""
    if cells > TEMPLATE_CELLS:
        raise QunfoldError(
            f"The likelihood's templates have {cells} filled cells, which is over its limit of "
            f"{TEMPLATE_CELLS}. Merge bins, use fewer variations or smaller clusters of qubits, or "
            "use another method."
        )


def check_means(steps: int, observables: int) -> None:
    """Refuse more expectation values than a covariance can hold."""
    if steps * observables > MATRIX_BINS:
        raise QunfoldError(
            f"{steps} measurements of {observables} observables are over the limit of "
            f"{MATRIX_BINS} values with one covariance. Take fewer at a time."
        )


def is_beyond_derivatives(passes: int, shape: tuple[int, int]) -> bool:
    """Whether derivatives that take so many products of whole matrices give way to toys."""
    return passes * shape[0] * shape[1] ** 2 > DERIVED_CELLS
