"""The dtypes under test, and their precision."""

import numpy as np

DTYPES = (np.float32, np.float64, np.complex64, np.complex128)
REAL, COMPLEX = np.float64, np.complex128


def eps(dtype):
    return float(np.finfo(dtype).eps)


def double(x):
    return np.asarray(x).astype(np.result_type(x.dtype, np.float64))
