"""The reference ROOT files, and small counts to save."""

import json

import numpy as np

import qunfold as qu
from tests.helpers import REFERENCE

COUNTS = {"00": 1200, "01": 35, "10": 0, "11": 765}
PERFECT = qu.Response.from_qubits([np.eye(2)] * 2)
FILES = REFERENCE / "root"
EXPECTED = json.loads((FILES / "expected.json").read_text())
