"""The public calls against peers and floors, on a simulated readout response."""

import subprocess
import sys
from collections.abc import Iterator
from functools import cache, partial
from importlib.util import find_spec

import numpy as np

import qunfold as qu
from analysis.benchmarks import peers
from analysis.benchmarks.timing import side_by_side
from analysis.inputs import (
    PAPER_RATES,
    Array,
    flips,
    gaussian,
    print_table,
    readout,
    sampled,
    w_state,
)

Row = list[object]


@cache
def problem(bins: int, sparse: bool = False) -> tuple[Array, Array, qu.Response]:
    """Calibration counts, 100 shots a bin of a broad Gaussian or a W state, and the response."""
    rng, qubits = np.random.default_rng(bins), bins.bit_length() - 1
    counts = sampled(readout(qubits), 8192, rng)
    truth = w_state(qubits) if sparse else gaussian(bins, bins / 2, bins / 6)
    return (
        counts,
        rng.multinomial(100 * bins, readout(qubits) @ truth).astype(float),
        qu.Response(counts),
    )


def call(
    bins: int, method: object, sources: tuple[str, ...] = ("stat",), sparse: bool = False
) -> partial:
    """The call of `unfold` that is timed."""
    _, measured, response = problem(bins, sparse)
    return partial(qu.unfold, measured, response, method, uncertainties=sources)


def over_floor(name: str, ours: object, floor: object, unit: str) -> Row:
    """Our time, and its ratio to that of a floor."""
    taken, other = side_by_side(ours, floor)
    return [name, 1e3 * taken, f"{taken / other:.3g} {unit}"]


def beside_peer(name: str, ours: object, peer: object, unit: str) -> Row:
    """Our time, and how many times as long a peer takes."""
    taken, other = side_by_side(ours, peer, least=2)
    return [name, 1e3 * taken, f"{other / taken:.3g} x as fast as {unit}"]


def against_products() -> Iterator[Row]:
    """At 1,024 bins, in units of one matrix product."""
    first, second = np.random.default_rng(0).random((2, 1024, 1024))
    work = [
        ("IBU, 10 iterations, data covariance", call(1024, qu.IBU(10))),
        ("SVD with covariance", call(1024, qu.SVD(256))),
        *(
            (f"tau scan ({name}) and fit", call(1024, qu.TUnfold(name)))
            for name in ("lcurve", "rho", "auto")
        ),
        ("ignis", call(1024, qu.Ignis(), ())),
        ("ignis, sparse truth", call(1024, qu.Ignis(), (), sparse=True)),
    ]
    for name, ours in work:
        yield over_floor(f"{name}, 1,024 bins", ours, lambda: first @ second, "products")


def against_peers() -> Iterator[Row]:
    """Where both should give the same numbers, that is checked before they are timed."""
    if find_spec("ROOT"):
        svd = {bins: peers.tsvdunfold(*problem(bins)[:2], bins // 4) for bins in (32, 256)}
        np.testing.assert_allclose(call(256, qu.SVD(64, 0))().values, svd[256](), rtol=1e-5)
        yield beside_peer(
            "IBU, 10 iterations, data covariance, 32 bins",
            call(32, qu.IBU(10)),
            svd[32],
            "TSVDUnfold",
        )
        yield beside_peer(
            "SVD with covariance, 256 bins", call(256, qu.SVD(64)), svd[256], "TSVDUnfold"
        )
    if find_spec("pyunfold"):
        ours, theirs = (
            call(64, qu.IBU(10), ("stat", "response")),
            peers.pyunfold(*problem(64)[:2], 10),
        )
        np.testing.assert_allclose(ours().values, theirs(), rtol=1e-8)
        yield beside_peer("IBU with response covariance, 64 bins", ours, theirs, "pyunfold")
    _, measured, response = problem(256)
    yield beside_peer(
        "ignis, 256 bins",
        call(256, qu.Ignis(), ()),
        peers.slsqp(response.matrix, measured),
        "SLSQP",
    )


def against_floors() -> Iterator[Row]:
    """Toys, folding and start-up."""
    response, method = problem(32)[2], qu.IBU(100)
    batch = partial(qu.pseudo_experiments, 3200 * gaussian(32, 16, 5), response, method, count=1000)
    toys = batch().measured

    def loop() -> list[qu.Result]:
        return [qu.unfold(toy, response, method, uncertainties=()) for toy in toys]

    np.testing.assert_allclose(
        batch().values, [result.values for result in loop()], rtol=1e-9, atol=1e-9
    )
    yield beside_peer("1,000 toys x 100 iterations, 32 bins", batch, loop, "one call a toy")
    product, vector = (
        qu.Response.from_qubits([flips(*PAPER_RATES)] * 24),
        np.random.default_rng(0).random(2**24),
    )
    yield over_floor("folding 24 qubits", partial(product.fold, vector), vector.copy, "copies")

    def start(*arguments: str) -> partial:
        return partial(
            subprocess.run, [sys.executable, *arguments], check=True, capture_output=True
        )

    floor = start("-c", "import hist, scipy.linalg")
    for name, ours in (
        ("import qunfold", start("-c", "import qunfold")),
        ("qunfold --help", start("-m", "qunfold", "--help")),
    ):
        yield over_floor(f"`{name}`", ours, floor, "x `import hist, scipy.linalg`")


if __name__ == "__main__":
    rows = [*against_products(), *against_peers(), *against_floors()]
    print_table(["work", "ms", "ratio"], rows)
