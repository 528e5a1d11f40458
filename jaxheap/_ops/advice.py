"""The warning that method="householder" would be much faster than "auto".

That depends on the platform, the batch and the kernel, which are all known only when the program is
lowered. So the matrix passes through a primitive that changes nothing, and whose lowering warns.
"""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

from jax import Array

from .._core import library, unstable
from .._core.unstable import Lowering, MappedAxis

# From this m·k² on, with k = min(m, n), pure JAX on a CPU is far behind LAPACK.
_MUCH_WORK = 2**21
# From this k on, an accelerator runs thousands of operations one after another. The vendor's QR
# takes a batch one matrix at a time, so it gains only with many stages for each matrix.
_MANY_STAGES, _STAGES_PER_MATRIX = 256, 16


def advised(a: Array, method: str) -> Array:
    """The matrix of a call that "householder" could serve as well."""
    much = max(a.shape) * min(a.shape) ** 2 >= _MUCH_WORK
    return _bind(a)[0] if method == "auto" and much else a


@functools.cache
def _warn_once(problem: str) -> None:
    warnings.warn(
        f"jaxheap's method='auto' {problem}. method='householder' runs the platform's own QR, with "
        "the same signs and derivatives. See 'GPU, TPU and pure JAX' in the manual.",
        RuntimeWarning,
        stacklevel=2,
    )


def _lower(call: Lowering) -> Any:
    *batch, m, n = call.shapes[0]
    count = math.prod(size for size in batch if isinstance(size, int))
    if min(m, n) >= max(_MANY_STAGES, _STAGES_PER_MATRIX * count):
        _warn_once("takes thousands of sequential steps for so large a matrix on an accelerator")
    return call.in_jax(lambda a: [a])


def _lower_on_cpu(call: Lowering) -> Any:
    if call.exporting or not library.native_info().available:
        _warn_once("is far behind LAPACK for so large a matrix without the native kernel")
    return call.in_jax(lambda a: [a])


def _jvp(operands: Sequence[Array], tangents: Sequence[Array | None]) -> Any:
    return _bind(*operands), tangents


def _batch(
    axis: MappedAxis, operands: Sequence[Array], dims: Sequence[int | None]
) -> Sequence[Array]:
    return _bind(axis.to_front(operands[0], dims[0]))


_bind = unstable.define_primitive(
    "jaxheap_advice",
    (),
    result_types=lambda a: [a],
    jvp=_jvp,
    batch=_batch,
    lower=_lower,
    lower_on_cpu=_lower_on_cpu,
)
