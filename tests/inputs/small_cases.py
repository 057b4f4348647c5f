"""Responses of one and of three qubits."""

import qunfold as qu
from tests.helpers import A, flip

EXACT = qu.Response.from_probabilities(A)
MATRICES = [flip(0.02, 0.05), flip(0.1, 0.15), flip(0.04, 0.2)]


def invert(measured, response=EXACT, **options):
    return qu.unfold(measured, response, qu.Invert(), **options)
