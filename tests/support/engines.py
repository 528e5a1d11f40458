"""Running a function by each of the engines that compute its value."""

from functools import partial

import jax
import numpy as np

from .compilation import optimised
from .programs import PURE

# The methods, and what "auto" takes without the kernel: "portable" on a CPU, or "accelerator".
ENGINES = ("native", "portable", "accelerator", "scan", "analytic")


def by_engine(function, engine, *arguments):
    """The results as NumPy arrays, compiled as users compile."""
    if engine in PURE:
        results = PURE[engine](function, *arguments, jit=optimised)
    else:
        results = optimised(partial(function, method=engine))(*arguments)
    return jax.tree.map(np.asarray, results)
