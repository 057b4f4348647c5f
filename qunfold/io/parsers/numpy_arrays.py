"""numpy's arrays, never pickles, with sizes checked before anything is allocated."""

import math
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from qunfold.core import limits
from qunfold.core.errors import QunfoldError


def read_npy(stream: IO[bytes]) -> NDArray[Any]:
    """One array."""
    formats = np.lib.format
    try:
        is_first = formats.read_magic(stream) == (1, 0)
        read_header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.hasobject:
            raise QunfoldError(
                "The array holds pickled objects, which are never read. Save numbers, or JSON."
            )
        if math.prod(shape) * max(dtype.itemsize, 8) > limits.ARRAY_BYTES:
            raise QunfoldError(
                f"An array of shape {shape} is over the limit of {limits.ARRAY_BYTES // 2**20} MiB."
            )
        stream.seek(0)
        return formats.read_array(stream, allow_pickle=False)
    except QunfoldError:
        raise
    except (ValueError, EOFError, SyntaxError, TokenError, TypeError):
        raise QunfoldError("The array is truncated or damaged. Save it again.") from None
