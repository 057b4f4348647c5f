"""Python's collection of reference cycles, in the processes that are qunfold's own."""

import gc

# About what one figure allocates. At the default of 700, a run spends a tenth of its time searching
# the objects of qiskit and matplotlib.
_OBJECTS_BETWEEN_SEARCHES = 100_000


def collect_less_often() -> None:
    """For the command and its drawing processes. A user's interpreter is left as it is."""
    gc.set_threshold(_OBJECTS_BETWEEN_SEARCHES)
